/* One fetch on the cache's behalf. It works on a clone of the request, so it outlives the client:
 * it revalidates or stores, at the origin's pace, and tells its flight. Belongs to one worker. */
#pragma once

#include "proxy/cache/selection.h"

typedef struct fill fill;

typedef enum fill_outcome {
    FILL_RELAYED,   /* not stored: the client takes over the origin's reply */
    FILL_STORING,   /* the body is entering the store */
    FILL_CONFIRMED, /* the selected body is current */
    FILL_COVERED,   /* the origin failed, and the selected response stands in */
} fill_outcome;

typedef struct fill_result {
    fill_outcome outcome;
    unsigned origin_status;
    storability_verdict refusal;

    /* Unless covered. With what is for this client alone, such as Set-Cookie. */
    http_head *head;

    /* If storing or confirmed. They, and then `head`, last only for the call. */
    const variant *stored;
    store_alternate response;

    /* If relayed. The client closes the first and then frees the second. */
    http_reply *origin;
    request *clone;
} fill_result;

/* The request that waits for a fill's head. Both are called from the fill's task, and `answered` is
 * the last that the client has to do with the fill. */
typedef struct fill_client fill_client;
struct fill_client {
    void (*informed)(fill_client *self, const http_head *interim);
    void (*answered)(fill_client *self, const fill_result *result);
};

/* `selected` is what the store has, to be revalidated or replaced. The fill takes over the lead of
 * `collapsed`, which may be NULL. */
fill *fill_start(cache_worker *per_worker, const cache_lookup *lookup, const selection *selected,
                 collapsed_fetch *collapsed, fill_client *client);

/* The same for nobody: a plain GET of the whole object, whatever `lookup` asked for. */
void fill_start_background(cache_worker *per_worker, const cache_lookup *lookup,
                           const selection *selected, collapsed_fetch *collapsed);

/* The client leaves before it is answered. The fill goes on if it may serve others. */
void fill_leave(fill *self);

/* See cache_worker_wind_down. */
bool fill_withdraw_background(cache_worker *per_worker);
void fill_end_background(cache_worker *per_worker);

/* As of now, for a fetch of the name that has this key. */
fetch_basis fill_basis(const cache *shared_cache, name_hash key);
