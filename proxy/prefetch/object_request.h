/* Predicts the request that a page's client will make for an object. A wrong guess costs a wasted
 * fetch and no more, because proxy/prefetch/match.h compares it with the real one. No I/O. */
#pragma once

#include "proxy/message/request.h"
#include "proxy/prefetch/object_finder.h"

/* A clone of the page's request, with the client's own credentials. Those that `forward_auth` put
 * in their place are for the page's origin alone. */
request *object_request_create(request *page);

/* Turns `req`, from object_request_create, into the request for `object`. All that it needs is
 * copied into its arena. */
void object_request_predict(request *req, const http_fields *page_reply,
                            const embedded_object *object, int64_t now_s);
