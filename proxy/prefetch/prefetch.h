/* Fetches the objects that an HTML page embeds while the page is still on its way to the client.
 * Cacheable objects enter the cache. The others are staged for that client alone, which may ask for
 * them on any worker.  */
#pragma once

#include "proxy/cache/cache.h"
#include "proxy/message/filter.h"
#include "proxy/message/step.h"
#include "proxy/prefetch/options.h"

/* What the workers share: who has what staged, and the budgets. One per process, for any thread. It
 * outlives every prefetcher, and is kept across reloads. */
typedef struct staging_area staging_area;

staging_area *staging_area_create(void);
void staging_area_destroy(staging_area *staging);

/* How prefetches reach the pipeline, so that they take the same steps as a client's request. */
typedef struct prefetch_sender {
    /* Never NULL. The reply wakes `reader`. */
    http_reply *(*send)(const void *context, request *req, loop_task *reader);

    /* Whether sending it would be wasted, since the cache has the object or is storing it. */
    bool (*is_cached)(const void *context, request *req);
    const void *context;
} prefetch_sender;

/* The fetches that one worker runs. Belongs to that worker. */
typedef struct prefetcher prefetcher;

/* `load` is the worker's busy share, from 0 to 1. */
prefetcher *prefetcher_create(staging_area *staging, cache_worker *worker_cache, event_loop *loop,
                              prefetch_sender sender, const _Atomic double *load);

/* Drops what no client has asked for, and starts no more. */
void prefetcher_drain(prefetcher *self);

/* Whether it still feeds a client, perhaps another worker's. A draining worker waits for that. */
bool prefetcher_is_busy(const prefetcher *self);

/* Cuts short whatever it still feeds. Call it after closing the worker's clients, and before
 * destroying the other contexts of the pipeline. */
void prefetcher_destroy(prefetcher *self);

/* The options of the step and the filter below, whose context is a prefetcher. */
typedef struct prefetch_route {
    const prefetch_options *rules;
    const prefetch_limits *limits;
    const cache_route_options *cache;
} prefetch_route;

static inline bool prefetch_route_is_enabled(const void *options) {
    return ((const prefetch_route *)options)->rules->enabled;
}

/* Answers with the object that was prefetched for this very request. It waits for a prefetch that
 * has no head yet, and passes the request on if that then turns out not to fit. */
extern const step prefetch_lookup_step;

/* Passes a page through unchanged, and starts a prefetch for each object in it. */
extern const filter prefetch_page_filter;
