/* Fetches the objects that an HTML page embeds while the page is still on its way to the client.
 * Cacheable objects enter the cache. The others are staged for that client alone, which may ask for
 * them on any worker. The pipeline calls the two steps only on sites that have prefetch on. */
#pragma once

#include "proxy/cache/cache.h"
#include "proxy/message/reply.h"
#include "proxy/message/request.h"
#include "proxy/prefetch/options.h"

/* What the workers share: who has what staged, and the budgets. One per process, for any thread. It
 * outlives every prefetcher, and is kept across reloads. */
typedef struct prefetch_stage prefetch_stage;

prefetch_stage *prefetch_stage_create(void);
void prefetch_stage_destroy(prefetch_stage *stage);

/* The fetches that one worker runs. Belongs to that worker. */
typedef struct prefetcher prefetcher;

prefetcher *prefetcher_create(prefetch_stage *stage, cache_worker *objects, event_loop *loop);

/* Drops what nobody has claimed, and starts no more. */
void prefetcher_drain(prefetcher *self);

/* Whether it still feeds a client, perhaps another worker's. A draining worker waits for that. */
bool prefetcher_is_busy(const prefetcher *self);

/* Cuts short whatever it still feeds. Call it after closing the worker's clients, and before
 * destroying what pipeline_fetch needs. */
void prefetcher_destroy(prefetcher *self);

/* The step before the cache: the object that was prefetched for this very request, or NULL. If a
 * prefetch still in flight turns out not to fit, the reply falls back on pipeline_fetch. */
http_reply *prefetch_claim(prefetcher *self, request *req, const prefetch_options *rules);

/* The step after the claim, the cache or the origin: returns the reply to send, which owns `answer`
 * or is `answer`. `rules` and `limits` belong to the request's generation. */
http_reply *prefetch_watch(prefetcher *self, request *req, http_reply *reply,
                           const prefetch_options *rules, const prefetch_limits *limits);
