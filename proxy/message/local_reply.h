/* Replies that the proxy makes itself. They lie in the request's arena. */
#pragma once

#include "proxy/message/reply.h"
#include "proxy/message/request.h"

/* A reply with this head and `content`, neither copied deeply. It sets the length. */
http_reply *local_reply(request *req, const http_head *head, span content);

/* An error with a line of text and Proxy-Status. `error_type` is one of RFC 9209 §2.3; `details` is
 * a phrase of ours, never the client's text, with no quote or backslash. */
http_reply *local_reply_error(request *req, unsigned status, const char *error_type,
                              const char *details);
