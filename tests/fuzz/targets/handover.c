/* What a successor reads in an upgrade. The parts: a control message, a message of the record link,
 * a balancer's backends, and the rate limits. */
#include "base/runtime/handover.h"
#include "balancer/pool_state.h"
#include "dcache/record_link.h"
#include "proxy/ratelimit/table.h"
#include "tests/fuzz/fuzz.h"

static void try_control_message(span bytes) {
    handover_message message;
    if (!handover_decode(bytes, &message))
        return;
    buffer again = {0};
    handover_encode(&again, &message);
    ASSERT(span_equal(buffer_span(&again), bytes));
    buffer_free(&again);
}

static void try_link_message(span bytes) {
    link_message message;
    if (!link_message_decode(bytes, &message))
        return;
    ASSERT(fuzz_lies_within(message.text, bytes) && message.text.size <= LINK_TEXT_MAX);
    for (record item; link_next_record(&message.records, &item);)
        ASSERT(record_is_valid(&item) && fuzz_lies_within(item.value, bytes));
    ASSERT(message.records.size == 0);
}

/* The pool has no backend, so every member of the saved plan must leave it. */
static void try_backends(span bytes) {
    static backend_pool pool;
    static const balancer_options options = {.interval_ms = 1000, .check_interval_ms = 1000};
    event_loop *loop = loop_create();
    routing shared;
    loop_task settled;
    routing_init(&shared);
    task_init(&settled, loop, NULL);
    backend_pool_open(&pool, &shared, &settled);
    pool.context.options = &options;
    if (pool_state_load(&pool, bytes))
        ASSERT(pool.plan.count == 0);
    backend_pool_close(&pool);
    task_cancel(&settled);
    routing_free(&shared);
    loop_destroy(loop);
}

static void try_rate_limits(span bytes) {
    rate_table *table = rate_table_create(KIB, 1);
    rate_table_load(table, bytes, NS_PER_S);
    buffer saved = {0};
    rate_table_save(table, NS_PER_S, SIZE_MAX, &saved);
    ASSERT(buffer_size(&saved) <= bytes.size);
    cursor first = cursor_over(bytes);
    rate_terms terms = {NS_PER_S, NS_PER_S};
    ASSERT(rate_table_take(table, cursor_integer(&first, 8), &terms, NS_PER_S).wait_ns >= 0);
    buffer_free(&saved);
    rate_table_destroy(table);
}

static void run(memory_arena *arena, span input) {
    try_control_message(fuzz_part(arena, &input));
    try_link_message(fuzz_part(arena, &input));
    try_backends(fuzz_part(arena, &input));
    try_rate_limits(fuzz_part(arena, &input));
}

const fuzz_target fuzzed = {.run = run};
