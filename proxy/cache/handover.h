/* Keeps the cache across an upgrade: a successor takes over the disks or, if it has none, a copy of
 * the objects in memory. docs/internals/handover.md has the format. Main thread. */
#pragma once

#include "base/runtime/service.h"
#include "proxy/cache/cache.h"

/* cache_open, with the predecessor's objects if this process has one. Opening may resize or
 * regroup the disks, which the predecessor then loses even if the upgrade fails. So call it when
 * all else has succeeded. */
MUST_USE cache *cache_take_over(service *running, event_loop *loop, const store_options *options,
                                dcache *records, fault *why);

/* The same, from the cache stream `fd`, which stays open. */
MUST_USE cache *cache_open_from_stream(int fd, event_loop *loop, const store_options *options,
                                       dcache *records, fault *why);

typedef struct cache_offer cache_offer;

/* Offers the cache to successors. Withdraw it after service_finish_upgrade, and before closing the
 * cache; that accepts NULL. */
cache_offer *cache_offer_open(service *running, cache *shared_cache);
void cache_offer_withdraw(cache_offer *offer);
