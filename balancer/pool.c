#include "balancer/pool.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"

static const plan_member *member_of(const backend_pool *pool, const backend *server) {
    return bucket_plan_find(&pool->plan, server->target->id);
}

static plan_entry entry_of(const backend *server) {
    return (plan_entry){server->target->id, (unsigned)server->row->weight};
}

static bool is_up(const backend *server) {
    return server->row && server->health.state == BACKEND_UP;
}

/* The time between checks. It divides the interval evenly, so that each decision about buckets uses
 * a fresh result. */
static uint64_t check_period_ms(const balancer_options *options) {
    uint64_t checks = (options->interval_ms - 1) / options->check_interval_ms + 1;
    return options->interval_ms / checks;
}

static void step_schedule(const backend_pool *pool, backend *server) {
    const balancer_options *options = pool->context.options;
    server->next_step_ms =
        loop_now_ms(pool->changed.loop) + options->interval_ms - check_period_ms(options) / 2;
}

static void table_publish(backend_pool *pool) {
    const bucket_plan *plan = &pool->plan;
    routing_table *table = NEW(routing_table);
    table->settings = pool->settings;
    table->live_count = plan->count;
    for (size_t i = 0; i < pool->count; i++) {
        const plan_member *member = member_of(pool, pool->backends[i]);
        if (member)
            table->live[member - plan->members] = destination_hold(pool->backends[i]->target);
    }
    for (size_t bucket = 0; plan->count > 0 && bucket < BUCKET_COUNT; bucket++)
        table->owners[bucket] =
            (uint8_t)(bucket_plan_find(plan, plan->owners[bucket]) - plan->members);
    routing_publish(pool->shared, table);
}

static void members_drop_down(backend_pool *pool) {
    for (size_t i = 0; i < pool->count; i++) {
        const backend *server = pool->backends[i];
        if (server->health.state != BACKEND_UP && member_of(pool, server))
            bucket_plan_leave(&pool->plan, server->target->id);
    }
}

static void backends_free_dropped(backend_pool *pool) {
    while (pool->count > 0 && !pool->backends[pool->count - 1]->row) {
        backend *server = pool->backends[--pool->count];
        if (member_of(pool, server))
            bucket_plan_leave(&pool->plan, server->target->id);
        log_info("backend %s was removed", address_format(&server->target->at).text);
        backend_destroy(server);
    }
}

static bool has_wanted_member(const backend_pool *pool) {
    for (size_t i = 0; i < pool->count; i++)
        if (pool->backends[i]->row && member_of(pool, pool->backends[i]))
            return true;
    return false;
}

static bool is_awaiting_checks(const backend_pool *pool) {
    for (size_t i = 0; i < pool->count; i++)
        if (probe_is_running(&pool->backends[i]->check))
            return true;
    return dns_cache_is_waiting(&pool->context.names);
}

/* Gives every backend that is up its share at once, if any of them is no member yet. */
static bool members_start_together(backend_pool *pool) {
    plan_entry entries[BACKEND_LIMIT];
    size_t count = 0;
    bool has_newcomer = false;
    for (size_t i = 0; i < pool->count; i++) {
        backend *server = pool->backends[i];
        if (is_up(server)) {
            entries[count++] = entry_of(server);
            has_newcomer |= !member_of(pool, server);
            step_schedule(pool, server);
        }
    }
    if (has_newcomer)
        bucket_plan_start(&pool->plan, entries, count);
    return has_newcomer;
}

static void members_join_singly(backend_pool *pool) {
    for (size_t i = 0; i < pool->count; i++) {
        backend *server = pool->backends[i];
        if (is_up(server) && !member_of(pool, server)) {
            bucket_plan_join(&pool->plan, entry_of(server));
            step_schedule(pool, server);
        }
    }
}

/* A flapping backend is better than none. */
static void backends_end_damping(backend_pool *pool) {
    for (size_t i = 0; i < pool->count; i++)
        backend_health_end_damping(&pool->backends[i]->health, loop_now_ms(pool->changed.loop));
}

static void start_window_begin(backend_pool *pool) {
    timer_set(&pool->start_window, pool->context.options->check_timeout_ms);
}

static void start_window_end(backend_pool *pool) {
    timer_stop(&pool->start_window);
    if (pool->settled)
        task_defer(pool->settled);
    pool->settled = NULL;
}

static void members_admit(backend_pool *pool) {
    if (timer_is_set(&pool->start_window)) {
        members_start_together(pool);
    } else if (!has_wanted_member(pool)) {
        backends_end_damping(pool);
        if (members_start_together(pool))
            start_window_begin(pool);
    }
    if (timer_is_set(&pool->start_window) && !is_awaiting_checks(pool))
        start_window_end(pool);
    if (!timer_is_set(&pool->start_window)) {
        backends_free_dropped(pool);
        members_join_singly(pool);
    }
}

static void members_report(backend_pool *pool) {
    for (size_t i = 0; i < pool->count; i++) {
        const backend *server = pool->backends[i];
        if (member_of(pool, server))
            bucket_plan_report(&pool->plan, server->target->id, server->load);
    }
}

static void members_step(backend_pool *pool) {
    for (size_t i = 0; i < pool->count; i++) {
        backend *server = pool->backends[i];
        if (server->has_new_result && member_of(pool, server) &&
            loop_now_ms(pool->changed.loop) >= server->next_step_ms) {
            bucket_plan_step(&pool->plan, server->target->id);
            step_schedule(pool, server);
        }
        server->has_new_result = false;
    }
}

static const char *outage_cause(const backend *server) {
    if (server->health.state == BACKEND_DRAINING)
        return "it is draining";
    return server->problem.text[0] ? server->problem.text : "its first check has not ended";
}

static void outage_log(backend_pool *pool) {
    bool is_out = pool->plan.count == 0;
    if (is_out == pool->is_outage_logged || (is_out && timer_is_set(&pool->start_window)))
        return;
    pool->is_outage_logged = is_out;
    if (!is_out)
        log_info("relaying again");
    else if (pool->count == 0)
        log_error("no backend is alive, so connections are closed at once: no name has resolved");
    else
        log_error("no backend is alive, so connections are closed at once; the first of %zu is "
                  "%s: %s",
                  pool->count, address_format(&pool->backends[0]->target->at).text,
                  outage_cause(pool->backends[0]));
}

void backend_pool_update(backend_pool *pool) {
    members_report(pool);
    members_drop_down(pool);
    members_admit(pool);
    members_report(pool);
    members_step(pool);
    table_publish(pool);
    outage_log(pool);
}

void backend_pool_reweigh(backend_pool *pool) {
    plan_entry entries[BACKEND_LIMIT];
    size_t count = 0;
    for (size_t i = 0; i < pool->count; i++) {
        const backend *server = pool->backends[i];
        const plan_member *member = member_of(pool, server);
        if (server->row && member && member->weight != server->row->weight)
            entries[count++] = entry_of(server);
    }
    bucket_plan_reweigh(&pool->plan, entries, count);
    backend_pool_update(pool);
}

/* The first `*wanted` backends are those that the config has named so far. Adds the backend at
 * address `at` to them, unless it is one of them already. */
static void backend_list(backend_pool *pool, size_t *wanted, const address *at,
                         const backend_options *row) {
    size_t place = 0;
    while (place < pool->count && !address_equal(&pool->backends[place]->target->at, at))
        place++;
    if (place < *wanted)
        return;
    if (*wanted == BACKEND_LIMIT || place == COUNT_OF(pool->backends)) {
        log_limited(LOG_WARNING, "balancer: over %d backend addresses; ignoring %s", BACKEND_LIMIT,
                    address_format(at).text);
        return;
    }
    if (place == pool->count)
        pool->backends[pool->count++] = backend_create(&pool->context, at);
    backend *server = pool->backends[place];
    pool->backends[place] = pool->backends[*wanted];
    pool->backends[(*wanted)++] = server;
    server->row = row;
    if (server->health.state == BACKEND_UNCHECKED)
        backend_check(server);
}

static void backends_relist(backend_pool *pool) {
    const balancer_options *options = pool->context.options;
    for (size_t i = 0; i < pool->count; i++)
        pool->backends[i]->row = NULL;
    size_t wanted = 0;
    for (size_t i = 0; i < options->backends.count; i++) {
        const backend_options *row = &options->backends.items[i];
        const resolved *addresses = dns_cache_addresses(&pool->context.names, &row->address);
        for (size_t n = 0; n < addresses->count; n++)
            backend_list(pool, &wanted, &addresses->items[n], row);
    }
    /* At the start, or if every live backend is replaced: wait for the new ones' first checks. */
    if (!has_wanted_member(pool) && !timer_is_set(&pool->start_window))
        start_window_begin(pool);
    backend_pool_reweigh(pool);
}

static void on_changed(loop_task *changed) {
    backend_pool_update(CONTAINER_OF(changed, backend_pool, changed));
}

static void on_addresses_changed(loop_task *addresses_changed) {
    backends_relist(CONTAINER_OF(addresses_changed, backend_pool, addresses_changed));
}

static void on_suspicion(loop_task *suspicion) {
    backend_pool *pool = CONTAINER_OF(suspicion, backend_pool, suspicion);
    for (size_t i = 0; i < pool->count; i++)
        if (pool->backends[i]->target->is_suspect)
            backend_check(pool->backends[i]);
}

static void on_round(loop_timer *next_round) {
    backend_pool *pool = CONTAINER_OF(next_round, backend_pool, next_round);
    health_tls_renew(&pool->context.tls, pool->context.options);
    for (size_t i = 0; i < pool->count; i++)
        backend_check(pool->backends[i]);
    if (timer_is_set(&pool->start_window))
        task_defer(&pool->changed); /* a look-up that fails ends with no event */
    timer_set(next_round, check_period_ms(pool->context.options));
}

static void on_start_window_over(loop_timer *start_window) {
    backend_pool *pool = CONTAINER_OF(start_window, backend_pool, start_window);
    start_window_end(pool);
    backend_pool_update(pool);
}

void backend_pool_open(backend_pool *pool, routing *shared, loop_task *settled) {
    event_loop *loop = settled->loop;
    *pool = (backend_pool){.context.changed = &pool->changed, .shared = shared, .settled = settled};
    task_init(&pool->changed, loop, on_changed);
    task_init(&pool->addresses_changed, loop, on_addresses_changed);
    task_init(&pool->suspicion, loop, on_suspicion);
    timer_init(&pool->next_round, loop, on_round);
    timer_init(&pool->start_window, loop, on_start_window_over);
    dns_cache_init(&pool->context.names, &pool->addresses_changed);
    shared->suspicion = &pool->suspicion;
}

void backend_pool_configure(backend_pool *pool, const balancer_options *options,
                            const relay_settings *settings) {
    const balancer_options *before = pool->context.options;
    if (!before || check_period_ms(before) != check_period_ms(options))
        timer_set(&pool->next_round, check_period_ms(options));
    pool->context.options = options;
    pool->settings = *settings;
    health_tls_configure(&pool->context.tls, options);
    if (before && before->interval_ms != options->interval_ms)
        for (size_t i = 0; i < pool->count; i++)
            step_schedule(pool, pool->backends[i]);
    dns_cache_follow(&pool->context.names, options);
    backends_relist(pool);
}

void backend_pool_close(backend_pool *pool) {
    health_tls_close(&pool->context.tls);
    while (pool->count > 0)
        backend_destroy(pool->backends[--pool->count]);
    dns_cache_free(&pool->context.names);
    task_cancel(&pool->changed);
    task_cancel(&pool->addresses_changed);
    task_cancel(&pool->suspicion);
    timer_stop(&pool->next_round);
    timer_stop(&pool->start_window);
}
