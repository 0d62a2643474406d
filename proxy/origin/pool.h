/* Chooses which of a route's origins serves a request. No I/O. */
#pragma once

#include "proxy/origin/origin.h"

typedef ARRAY_OF(proxy_origin *) origin_pool;

enum { POOL_MOST_TRIES = 16, POOL_MOST_ORIGINS = 1024 };

typedef struct pool_history {
    const origin_server *tried[POOL_MOST_TRIES];
    size_t count;
} pool_history;

typedef enum pool_verdict {
    POOL_CHOSEN,
    POOL_LOOKING_UP, /* no address yet, but a first look-up is under way */
    POOL_UNRESOLVED,
    POOL_EXHAUSTED, /* every address was tried, or fails its health checks */
} pool_verdict;

/* The untried server with the fewest requests in progress; among equals, the one that this worker
 * chose least recently. One that is paused for failed requests is chosen only when no other is
 * left, since it may have recovered. */
pool_verdict pool_choose(const origin_pool *pool, const pool_history *history, size_t worker_index,
                         uint64_t now_ms, origin_server **chosen);
