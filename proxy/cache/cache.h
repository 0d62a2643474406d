/* The object cache: applies HTTP's caching rules (RFC 9111) between a routed request and its
 * origin, and keeps responses in proxy/store. The process has one cache, which outlives reloads;
 * each worker reaches it through its own cache_worker. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/fault.h"
#include "proxy/cache/options.h"
#include "proxy/cache/purge_log.h"
#include "proxy/message/reply.h"
#include "proxy/origin/connection.h"

#include <jansson.h>

typedef struct dcache dcache;
typedef struct dcache_client dcache_client;
typedef struct peer_client peer_client;
typedef struct store_options store_options;

typedef struct cache cache;
typedef struct cache_worker cache_worker;

/* Opens the store and follows the purges in `records`, so call it before
 * dcache_start. Blocks on the disk. Close it after every cache_worker is destroyed, and before
 * `records`; closing accepts NULL. */
MUST_USE cache *cache_open(const store_options *options, dcache *records, fault *why);
void cache_close(cache *shared_cache);

/* For a store with no disk, to which the caller will add another process's objects: `note` is that
 * process's account of its purges. */
MUST_USE cache *cache_open_with_note(const store_options *options, dcache *records, span note,
                                     fault *why);

/* For compressed_copy.h. It lasts as long as the cache. */
struct store *cache_store(const cache *shared_cache);

/* The `cache` member of /v1/status, as a new reference. Any thread but a worker. */
json_t *cache_status(const cache *shared_cache);

/* Appends the gauges that are worked out on request. Any thread but a worker. */
void cache_write_metrics(const cache *shared_cache, buffer *out);
size_t cache_failing_disks(const cache *shared_cache);

/* For passing on, to a process that takes over the disks, what unsafe requests change meanwhile.
 * The old process keeps those changes and takes them from time to time; the new one applies the
 * bytes of whole takings. Any thread. */
void cache_keep_invalidations(const cache *shared_cache, bool keeps);
void cache_take_kept_invalidations(const cache *shared_cache, buffer *out);
void cache_apply_invalidations(cache *shared_cache, span kept);

/* Call both on the worker's thread. Destroy it after its replies are closed, but before the
 * worker's origin connections are: destroying it closes the fetches of its background fills. */
cache_worker *cache_worker_create(cache *shared_cache, event_loop *loop, origin_worker *origins,
                                  dcache_client *farm);
void cache_worker_destroy(cache_worker *per_worker);

/* Has its misses ask the farm. `peers` must outlive the cache_worker. */
void cache_worker_use_peers(cache_worker *per_worker, peer_client *peers);

/* For a worker with no client left: lets no more requests join its fills, and tells whether one
 * still feeds a client of another worker. */
bool cache_worker_wind_down(cache_worker *per_worker);

/* Answers any routed request, from the store or through origin_fetch, and adds Cache-Status to the
 * final head. Never NULL. `options` must last as long as the request's generation. */
http_reply *cache_serve(cache_worker *per_worker, request *req, const cache_route_options *options);

/* Whether a fetch for this GET would be wasted: it is fresh in RAM, or being stored. Never waits,
 * so an object that is only on disk gives false; cache_serve then finds it. */
bool cache_holds(cache_worker *per_worker, request *req, const cache_route_options *options);

/* For a response that is held outside the cache, such as a prefetched one. Take the stamp before
 * its fetch begins, and check for purges before using it to answer a GET. Both work with the cache
 * off. */
purge_stamp cache_purges_now(const cache_worker *per_worker);
bool cache_was_purged(const cache_worker *per_worker, purge_stamp since, request *req,
                      const cache_route_options *options, const http_fields *response);
