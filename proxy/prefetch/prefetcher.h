/* Runs a worker's prefetches: each is fetched, then left to the cache or offered in the staging
 * area until its client takes it or its time is up. */
#pragma once

#include "proxy/prefetch/staging_area.h"

struct prefetcher {
    staging_area *staging;
    cache_worker *cache;
    event_loop *loop;
    prefetch_sender sender;
    const _Atomic double *load;
    list prefetches;
    bool is_draining;
};

/* Takes over `req`. The object is on offer when this returns, and the fetch begins after the
 * running task. False if a limit forbids it, or if the object is already on offer to this
 * client. */
bool prefetcher_start(prefetcher *self, request *req, const prefetch_options *rules,
                      const prefetch_limits *limits);
