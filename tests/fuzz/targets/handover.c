/* What a successor reads in an upgrade: a control message, a message of the record link, a
 * balancer's backends, the rate limits, the origins' health, or the cache stream. */
#include "base/runtime/handover.h"
#include "balancer/pool_state.h"
#include "base/system/file.h"
#include "dcache/record_link.h"
#include "proxy/cache/handover.h"
#include "proxy/origin/health_state.h"
#include "proxy/ratelimit/table.h"
#include "proxy/settings.h"
#include "proxy/store/store.h"
#include "tests/fuzz/fuzz.h"

#include <sys/socket.h>
#include <unistd.h>

enum { STREAM_BYTES_MAX = 64 * 1024 }; /* a socket holds this much with no reader */

static event_loop *proxy_loop;
static origin_registry origins;
static settings *loaded;
static dcache *records;

static void start_origin(void *loop, proxy_origin *origin) {
    origin_registry_mark(&origins, origin, true);
    origin_start(origin, loop);
}

/* The loop never runs, so the origin is never called. */
static void prepare(void) {
    proxy_loop = loop_create();
    loaded = settings_load(
        config_from_text("fuzz", SPAN("proxy:\n"
                                      "  listen: [{address: '127.0.0.1:1', tls: false}]\n"
                                      "  cache: {memory: 8MiB}\n"
                                      "  sites: [{origins: ['http://127.0.0.1:2']}]\n")));
    ASSERT(config_ok(loaded->file));
    settings_attach_origins(loaded, &origins, NULL);
    settings_each_origin(loaded, start_origin, proxy_loop);
    records = dcache_open(&loaded->farm, "fuzz", FARM_PROXY, &(fault){0});
    ASSERT(records);
}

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

/* What is saved after any input must load as itself, and be fit for /v1/status. */
static void try_origins(span bytes) {
    buffer saved = {0}, again = {0};
    health_state_load(&origins, bytes);
    health_state_save(&origins, &saved);
    health_state_load(&origins, buffer_span(&saved));
    health_state_save(&origins, &again);
    ASSERT(buffer_size(&saved) > 0 && span_equal(buffer_span(&saved), buffer_span(&again)));
    json_decref(origin_registry_status(&origins, 0));
    buffer_free(&saved);
    buffer_free(&again);
}

static void try_cache_stream(span bytes) {
    int ends[2];
    ASSERT(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    ASSERT(file_write_all(ends[0], span_first(bytes, STREAM_BYTES_MAX)));
    shutdown(ends[0], SHUT_WR);
    cache *taken =
        cache_open_from_stream(ends[1], proxy_loop, &loaded->proxy.store, records, &(fault){0});
    ASSERT(!taken || store_measure(cache_store(taken)).stored_bytes <= bytes.size);
    cache_close(taken);
    close(ends[0]);
    close(ends[1]);
}

/* A digit chooses the reader, since some take far longer than others. */
static void run(memory_arena *arena, span input) {
    static void (*const readers[])(span) = {try_control_message, try_link_message,
                                            try_backends,        try_rate_limits,
                                            try_origins,         try_cache_stream};
    (void)arena;
    size_t chosen = fuzz_digit(&input) % COUNT_OF(readers);
    readers[chosen](input);
}

const fuzz_target fuzzed = {.prepare = prepare, .run = run};
