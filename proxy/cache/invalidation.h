/* Forgets what an unsafe request may have changed (RFC 9111 §4.4), on this proxy and on the rest of
 * the farm. */
#pragma once

#include "proxy/cache/parts.h"

/* For any request and its final response. Acts only on an unsafe method that succeeded. */
void invalidation_apply(cache_worker *per_worker, request *req, const cache_route_options *options,
                        const http_head *response);

/* For a request that another process carried: an invalidation_handler, whose context is the cache.
 * Any thread. */
void invalidation_apply_heard(void *context, const invalidation *changed);

/* When this proxy last carried or heard of a write to the URL, by clock_monotonic_ms; 0 if it knows
 * of none. A response whose fetch began by then may be outdated. Any thread. */
uint64_t invalidation_heard_ms(const cache *shared_cache, const cache_lookup *lookup);
