#include "proxy/compress/encode_queue.h"

#include "base/core/clock.h"

/* No batch begins after this much of a turn. */
#define TURN_SHARE_US 2000

static bool has_time(encode_queue *queue) {
    uint64_t turn_us = loop_now_us(queue->serve.loop);
    if (queue->turn_us != turn_us) {
        queue->turn_us = turn_us;
        queue->spent_us = 0;
    }
    return queue->spent_us < TURN_SHARE_US;
}

static void run_timed(encode_queue *queue, encode_work *work) {
    uint64_t start_us = clock_monotonic_us();
    work->run(work);
    queue->spent_us += clock_monotonic_us() - start_us;
}

static void serve_waiting(loop_task *serve) {
    encode_queue *queue = CONTAINER_OF(serve, encode_queue, serve);
    while (queue->length > 0 && has_time(queue)) {
        encode_work *work = CONTAINER_OF(queue->waiting.next, encode_work, link);
        encode_queue_withdraw(queue, work);
        run_timed(queue, work);
        if (work->waiter)
            task_defer(work->waiter);
    }
    if (queue->length > 0)
        task_defer(serve);
}

void encode_queue_init(encode_queue *queue, event_loop *loop) {
    *queue = (encode_queue){0};
    task_init(&queue->serve, loop, serve_waiting);
    list_init(&queue->waiting);
}

void encode_queue_close(encode_queue *queue) {
    ASSERT(queue->length == 0);
    task_cancel(&queue->serve);
}

bool encode_queue_submit(encode_queue *queue, encode_work *work) {
    if (queue->length == 0 && has_time(queue)) {
        run_timed(queue, work);
        return true;
    }
    if (!list_is_linked(&work->link)) {
        list_push_back(&queue->waiting, &work->link);
        queue->length++;
        task_defer(&queue->serve);
    }
    return false;
}

void encode_queue_withdraw(encode_queue *queue, encode_work *work) {
    queue->length -= list_is_linked(&work->link);
    list_remove(&work->link);
}
