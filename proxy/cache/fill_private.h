/* The state of a fill. fill.c starts it and judges the origin's head; fill_body.c moves the body
 * into the store, and ends it; fill_slices.c has it kept in slices instead. */
#pragma once

#include "proxy/cache/fill.h"
#include "proxy/cache/fill_demand.h"
#include "proxy/cache/slice_fetch.h"

typedef enum fill_purpose {
    FOR_A_CLIENT,
    TO_REFRESH,     /* a stale response that is being served meanwhile */
    TO_FETCH_WHOLE, /* after a 206 or a 304 */
    TO_FETCH_PART,  /* of a large object, after a 206 whose head cannot be stored */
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
    bool is_completing; /* see fill_range_to_complete */
    fetch_basis basis;
    int64_t requested_ms;
    http_reply *origin;

    span packed; /* the response, once it is admitted */
    variant stored;
    store_writer *writer;
    uint64_t written;
    slice_fetch *slices; /* in place of `writer`; it takes over the clone and `origin` */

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

/* Call these once `stored` is set. See commit.h. */
arrived_response fill_arrived(fill *self);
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

/* ---- Slices ---- */

typedef struct slicing_plan {
    response_extent extent;
    bool stands_alone; /* nothing can tie other bytes to these */
} slicing_plan;

/* Whether a storable response with this head is kept in slices. */
MUST_USE bool fill_plan_slices(const fill *self, const http_head *head, slicing_plan *plan);

/* Makes `packed` and `stored` a manifest's. */
void fill_make_manifest(fill *self, const slice_manifest *manifest);

/* Does that for a new manifest, stores it and sets `slices`. Returns the manifest's empty body,
 * which the caller must release. */
store_object *fill_store_manifest(fill *self, const http_head *head, const slicing_plan *plan);

/* Whether a 206 has the range that the request asked for first. */
bool fill_got_asked_range(const fill *self, const http_head *head);

/* After FORWARD_PARTIAL: the Range for the rest, if the request wants all of a small object whose
 * beginning is stored (RFC 9111 §3.3). Otherwise empty. */
span fill_range_to_complete(const fill *self);
