/* One fetch from the origin on the cache's behalf, which revalidates or stores a response. It works
 * on a clone of the request, so it can outlive the client, and it reads at the origin's pace. The
 * transaction that started it pulls its result; other requests get the response through the
 * collapsed fetch. Belongs to one worker. */
#pragma once

#include "proxy/cache/commit.h"
#include "proxy/cache/range.h"
#include "proxy/cache/selection.h"

/* Further interim heads are dropped. */
#define INTERIM_HEADS_MOST 8

typedef struct fill fill;

typedef enum fill_outcome {
    FILL_RELAYED,        /* not stored: the caller takes over the origin's reply */
    FILL_STORING,        /* the body is entering the store */
    FILL_SLICING,        /* the body is entering the store in slices */
    FILL_CONFIRMED,      /* the selected body is current */
    FILL_STALE_IF_ERROR, /* the origin failed: serve the selected response instead */
} fill_outcome;

typedef struct fill_result {
    fill_outcome outcome;
    unsigned origin_status;
    storability_verdict refusal;
    peer_report peer;

    /* NULL for stale-if-error. Includes fields meant for this client alone, such as Set-Cookie. */
    http_head *head;

    /* If storing, slicing or confirmed. Then these and `head` are valid until fill_consume. */
    const variant *stored;
    store_alternate response;
    byte_range part; /* if slicing: what the origin's response carries */

    request *clone; /* that the origin was sent */

    /* If relayed. After fill_consume, the caller must close `origin` and then free `clone`. */
    http_reply *origin;

    bool replaced_conditions; /* the origin never saw the client's own */
} fill_result;

/* `selected` is what the store has, to be revalidated or replaced. The fill takes over the lead of
 * `collapsed`, which may be NULL. `reader` is deferred whenever there is something new to pull, and
 * must then pull at once: the fill, and so every follower, pauses until its result is consumed. */
fill *fill_start(cache_worker *per_worker, const cache_lookup *lookup, const selection *selected,
                 collapsed_fetch *collapsed, loop_task *reader);

/* Starts a fill that no request waits for, to refresh `selected`: a GET of the whole object,
 * without the client's conditions. */
void fill_start_background(cache_worker *per_worker, const cache_lookup *lookup,
                           const selection *selected, collapsed_fetch *collapsed);

/* The next interim head, or NULL if none is queued. Valid until fill_consume or fill_leave. */
const http_head *fill_next_interim(fill *self);

/* The result, or NULL until the origin's final head has come. */
const fill_result *fill_peek(const fill *self);

/* Call it once the result has been used: a body that is being stored must have its reader open by
 * now. The fill goes on alone or ends, and the caller must not use it again. */
void fill_consume(fill *self);

/* Gives the fill up without consuming its result. It goes on while other requests wait for it,
 * and otherwise as fill_demand.h says. */
void fill_leave(fill *self);

/* See cache_worker_wind_down. */
bool fill_withdraw_background(cache_worker *per_worker);
void fill_end_background(cache_worker *per_worker);
