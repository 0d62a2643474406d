/* Chooses which of a route's origins serves a request. No I/O. */
#pragma once

#include "proxy/origin/origin.h"

typedef struct origin_pool {
    proxy_origin **items;
    size_t count;
    const origin_url *urls; /* one for each, with its weight; NULL if they are all alike */
} origin_pool;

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

/* The untried server with the fewest requests in progress for its weight. Equals take turns, in
 * proportion to their weights. A backup is chosen only when no other is up. One that is paused for
 * failed requests is chosen only when no other is left, since it may have recovered. */
pool_verdict pool_choose(const origin_pool *pool, const pool_history *history, size_t worker_index,
                         uint64_t now_ms, origin_server **chosen);

/* The same, but by `key` in place of load: first the origin with the highest score, then one of its
 * addresses. Nothing else counts, so every proxy chooses alike, and when an origin comes or goes
 * only its own keys move. The pool must have `urls`. */
pool_verdict pool_choose_by_hash(const origin_pool *pool, const pool_history *history, span key,
                                 uint64_t now_ms, origin_server **chosen);
double pool_hash_score(const origin_url *url, span key);
