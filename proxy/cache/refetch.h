/* Finishes a body that the store or a prefetch lost while it was being sent, by fetching it again:
 * just the rest if it has a strong ETag, and otherwise all of it.
 * It never splices two versions: a strong ETag, or else a digest of the bytes already sent, must
 * show that the new body is the same so far. Belongs to one worker. */
#pragma once

#include "proxy/cache/options.h"
#include "proxy/cache/range.h"
#include "proxy/message/request.h"

typedef struct cache_worker cache_worker;
typedef struct body_refetch body_refetch;

/* Prepares, in the request's arena, for a reply that sends all or one part of the response with
 * this head. Nothing is fetched until refetch_start. The head's text must outlive the refetch. */
body_refetch *refetch_prepare(cache_worker *per_worker, const cache_route_options *options,
                              request *req, const http_head *whole);
void refetch_close(body_refetch *self);

/* To be told of every byte that is sent before the loss. */
void refetch_note_sent(body_refetch *self, span bytes);

/* Starts the fetch. The result gives the rest of `part`, or fails. */
body *refetch_start(body_refetch *self, byte_range part);
