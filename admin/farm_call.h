/* An admin request that waits for the farm. Private to admin/. */
#pragma once

#include "admin/request.h"
#include "dcache/dcache.h"

/* What the routes share: the farm, and the calls that wait for it. */
typedef struct farm_routes {
    dcache *farm;
    dcache_client *client;
    struct admin *server;
    struct member_briefs *briefs;
    list calls;
    size_t call_count;
} farm_routes;

/* It lies in its request's arena, so it ends when the request is answered. */
typedef struct farm_call {
    list link;
    farm_routes *routes;
    admin_request *req;
    dcache_wait wait;

    span key;      /* of a state request; the table alone for a whole table */
    table_pin pin; /* of that key, once it has been looked up */
    uint64_t ttl_ms;
    bool only_updates;
} farm_call;

/* NULL, with the request answered, when too many wait already. */
farm_call *farm_call_begin(farm_routes *routes, admin_request *req);

/* Returns the request, which the caller must now answer. */
admin_request *farm_call_end(farm_call *call);

/* Calls `next` with the result of a dcache call made with `call->wait`: at once, or later if
 * `result` is DCACHE_WAITING. */
void farm_call_then(farm_call *call, dcache_result result, dcache_done *next);

static inline farm_call *farm_call_of(dcache_wait *wait) {
    return CONTAINER_OF(wait, farm_call, wait);
}
