#include "balancer/pool_state.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"

typedef struct saved_backend {
    backend_health health;
    uint64_t next_step_ms;
    plan_member member; /* its weight is 0 if it is none */
} saved_backend;

typedef struct saved_pool {
    backend_id owners[BUCKET_COUNT];
    saved_backend backends[2 * BACKEND_LIMIT];
    size_t count;
    plan_member members[2 * BACKEND_LIMIT];
    size_t member_count;
} saved_pool;

void pool_state_save(const backend_pool *pool, buffer *out) {
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        buffer_append_integer(out, pool->plan.owners[bucket], 8);
    for (size_t i = 0; i < pool->count; i++) {
        const backend *server = pool->backends[i];
        const plan_member *member = bucket_plan_find(&pool->plan, server->target->id);
        buffer_append_integer(out, server->target->id, 8);
        buffer_append_integer(out, server->health.state, 1);
        buffer_append_integer(out, server->health.since_ms, 8);
        buffer_append_integer(out, MIN(server->health.falls, UINT8_MAX), 1);
        buffer_append_integer(out, server->health.was_silent, 1);
        buffer_append_integer(out, server->next_step_ms, 8);
        buffer_append_integer(out, member ? member->weight : 0, 2);
        buffer_append_integer(out, member ? member->slope.phase : 0, 1);
        buffer_append_integer(out, member ? member->slope.last_step : 0, 2);
        buffer_append_integer(out, member && member->is_whole, 1);
    }
}

static bool read_backend(cursor *at, saved_backend *saved) {
    saved->member.id = cursor_integer(at, 8);
    uint64_t state = cursor_integer(at, 1);
    saved->health.since_ms = cursor_integer(at, 8);
    saved->health.falls = (unsigned)cursor_integer(at, 1);
    saved->health.was_silent = cursor_integer(at, 1) != 0;
    saved->next_step_ms = cursor_integer(at, 8);
    saved->member.weight = (unsigned)cursor_integer(at, 2);
    uint64_t phase = cursor_integer(at, 1);
    saved->member.slope.last_step = (unsigned)cursor_integer(at, 2);
    saved->member.is_whole = cursor_integer(at, 1) != 0;
    if (at->failed || state > BACKEND_DAMPED || phase > RAMP_SEARCHING)
        return false;
    saved->health.state = (backend_state)state;
    saved->member.slope.phase = (ramp_phase)phase;
    return true;
}

static bool read_pool(span state, saved_pool *saved) {
    cursor at = cursor_over(state);
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        saved->owners[bucket] = cursor_integer(&at, 8);
    while (at.rest.size > 0) {
        saved_backend *next = &saved->backends[saved->count];
        if (saved->count++ == COUNT_OF(saved->backends) || !read_backend(&at, next))
            return false;
        if (next->member.weight > 0)
            saved->members[saved->member_count++] = next->member;
    }
    return !at.failed;
}

static backend *backend_with_id(const backend_pool *pool, backend_id id) {
    for (size_t i = 0; i < pool->count; i++)
        if (pool->backends[i]->target->id == id)
            return pool->backends[i];
    return NULL;
}

static void restore_backend(backend_pool *pool, const saved_backend *saved) {
    backend *server = backend_with_id(pool, saved->member.id);
    if (!server) {
        if (bucket_plan_find(&pool->plan, saved->member.id))
            bucket_plan_leave(&pool->plan, saved->member.id);
        return;
    }
    backend_state checked = server->health.state;
    if (saved->health.state == BACKEND_UNCHECKED ||
        (checked != BACKEND_UP && checked != BACKEND_UNCHECKED && checked != saved->health.state))
        return;
    server->health = saved->health;
    server->next_step_ms = saved->next_step_ms;
}

bool pool_state_load(backend_pool *pool, span state) {
    saved_pool *saved = NEW(saved_pool);
    bool is_sound =
        read_pool(state, saved) &&
        bucket_plan_resume(&pool->plan, saved->members, saved->member_count, saved->owners);
    for (size_t i = 0; is_sound && i < saved->count; i++)
        restore_backend(pool, &saved->backends[i]);
    if (is_sound)
        backend_pool_reweigh(pool);
    free(saved);
    return is_sound;
}
