/* Foresees the request that a page's client will make for an object. A wrong guess costs a wasted
 * fetch and no more, because proxy/prefetch/match.h compares it with the real one. No I/O. */
#pragma once

#include "proxy/message/request.h"
#include "proxy/prefetch/object_finder.h"

/* `asked` starts as a clone of the page's request, and ends up depending on its own arena alone. */
void object_request_foresee(request *req, const http_fields *page_reply,
                            const embedded_object *object, int64_t now_s);
