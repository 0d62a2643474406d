/* Runs a worker's prefetches: each is fetched, then left to the cache or offered on the stage until
 * its client takes it or its time is up. */
#pragma once

#include "proxy/prefetch/stage.h"

struct prefetcher {
    prefetch_stage *stage;
    cache_worker *objects;
    event_loop *loop;
    prefetch_sender sender;
    const _Atomic double *load;
    list jobs;
    bool is_draining;
};

/* Takes over `asked`. The object is on offer when this returns, and the fetch begins after the
 * running task. False if a limit forbids it, or if the same client's is on offer already. */
bool prefetcher_start(prefetcher *self, request *req, const prefetch_options *rules,
                      const prefetch_limits *limits);
