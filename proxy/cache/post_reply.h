/* Stores the reply to a POST for later GETs, where the origin declares it to be the URL's new
 * content: a 200 with a stated lifetime whose Content-Location is that URL (RFC 9110 §9.3.3). Only
 * short replies to anonymous requests are kept. Belongs to one worker. */
#pragma once

#include "proxy/cache/commit.h"

typedef struct post_reply post_reply;

/* Call it before the request is sent. The result lies in the request's arena. */
post_reply *post_reply_prepare(cache_worker *per_worker, request *req,
                               const cache_route_options *options);

/* Drops what the POST has outdated, as invalidation_apply does. Returns the body to pull in place
 * of `source`: either that one, or one that stores what passes through it. */
body *post_reply_take_head(post_reply *self, const http_head *head, body *source);
