/* Replies that the proxy makes itself. They lie in the request's arena. */
#pragma once

#include "proxy/http/reply.h"
#include "proxy/http/request.h"

/* A reply with this head and `content`, neither copied deeply. It sets the length. */
reply *local_reply(request *asked, const http_head *head, span content);

/* An error with a line of text and Proxy-Status. `error_type` is one of RFC 9209 §2.3; `details` is
 * a phrase of ours, never the client's text, with no quote or backslash. */
reply *local_reply_error(request *asked, unsigned status, const char *error_type,
                         const char *details);
