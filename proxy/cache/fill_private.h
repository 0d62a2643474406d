/* The state of a fill. fill.c starts it and judges the origin's head; fill_body.c moves the body
 * into the store, and ends it. */
#pragma once

#include "proxy/cache/fill.h"
#include "proxy/cache/fill_demand.h"

typedef enum fill_purpose {
    FOR_A_CLIENT,
    TO_REFRESH,     /* a stale response that is being served meanwhile */
    TO_FETCH_WHOLE, /* after a 206 or a 304 */
} fill_purpose;

/* Lies in the arena of its clone, `lookup.req`. */
struct fill {
    cache_worker *per_worker;
    loop_task task;
    list link;         /* in the worker's background, once it runs at its own pace */
    loop_task *reader; /* of the transaction that waits for the result, or NULL */
    collapsed_fetch *collapsed;
    fill_purpose purpose;
    loop_timer demand_timer;
    fill_demand demand;

    cache_lookup lookup;
    name_hash hash;
    name_hash debt_hash; /* for TO_FETCH_WHOLE */
    selection selected;  /* holds its entry */
    bool is_validating, replaced_conditions;
    fetch_basis basis;
    int64_t requested_ms;
    http_reply *origin;

    span packed; /* the response, once it is admitted */
    variant stored;
    store_writer *writer;
    uint64_t written;

    /* What the reader has yet to pull. */
    http_head *interim;
    unsigned interim_count, interim_pulled;
    bool has_result;
    fill_result result;
    http_head result_head; /* unless the result is relayed */
};

static inline const cache *cache_of(const fill *self) {
    return self->per_worker->shared_cache;
}

static inline memory_arena *arena_of(const fill *self) {
    return &self->lookup.req->arena;
}

/* Counts it among the worker's fills that run at their own pace. May be called twice. */
void fill_enter_background(fill *self);

/* See commit_is_outdated. Call it once `stored` is set. */
bool fill_is_outdated(fill *self);

/* Whether a request reads the body or, before there is one, has joined the fetch. */
bool fill_has_audience(const fill *self);

/* Moves what it can of the body into the store. May free the fill. */
void fill_pump(fill *self);

/* The handler of `demand_timer`. May free the fill. */
void fill_check_demand(loop_timer *timer);

/* Does nothing if the fill has no collapsed fetch, or has ended it already. */
void fill_end_collapsed_fetch(fill *self, collapsed_fetch_state state, unsigned origin_status);

/* Lets go of everything but the origin's reply and the clone. May be called twice. */
void fill_release_resources(fill *self);

/* Frees the fill. */
void fill_finish(fill *self);
