/* Works out a browser's cookies (RFC 6265) from one page's request and reply. No I/O. */
#pragma once

#include "proxy/message/request.h"

/* The Cookie value that the client will send for `target`, once it has taken in the Set-Cookie
 * lines of the page's reply. Empty if there will be none. */
span cookies_predict(memory_arena *arena, const request *page, const http_fields *page_reply,
                     span target, int64_t now_s);

/* A request's cookies ordered by name, so that equal sets compare equal. */
span cookies_canonical(memory_arena *arena, const http_fields *fields);
