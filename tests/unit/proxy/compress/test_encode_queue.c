#include "proxy/compress/encode_queue.h"

#include "base/core/clock.h"
#include "tests/unit/unit.h"

enum { SLICES = 4, SLICE_US = 2500 };

static encode_work works[SLICES];
static char order[4 * SLICES];

static void encode_slowly(encode_work *work) {
    order[strlen(order)] = (char)('0' + (work - works));
    for (uint64_t start_us = clock_monotonic_us(); clock_monotonic_us() < start_us + SLICE_US;)
        continue;
}

static void serve_others(loop_task *task) {
    if (order[strlen(order) - 1] != '.')
        order[strlen(order)] = '.';
    if (strchr(order, '3'))
        loop_stop(task->loop);
    else
        task_defer(task);
}

TEST(test_other_work_runs_between_batches_which_keep_their_order) {
    event_loop *loop = loop_create();
    encode_queue queue;
    encode_queue_init(&queue, loop);
    for (size_t i = 0; i < SLICES; i++) {
        works[i].run = encode_slowly;
        CU_ASSERT(encode_queue_submit(&queue, &works[i]) == (i == 0));
    }
    CU_ASSERT(!encode_queue_submit(&queue, &works[1]) && queue.length == 3);
    encode_queue_withdraw(&queue, &works[2]);

    loop_task others;
    task_init(&others, loop, serve_others);
    task_defer(&others);
    loop_run(loop);
    CHECK_SPAN(span_of(order), "01.3.");
    encode_queue_close(&queue);
    loop_destroy(loop);
}
