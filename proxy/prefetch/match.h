/* Decides whether a prefetched reply may answer a client's request. No I/O. */
#pragma once

#include "proxy/message/request.h"
#include "proxy/prefetch/options.h"

/* What must be equal, whatever the reply says: the URL, and everything that identifies the client.
 * Its address is not enough, since everyone behind a NAT shares one. */
span match_key(memory_arena *arena, const request *req, const prefetch_options *rules);

/* Whether the request asks for a whole object, as a prefetch does. */
bool match_request_is_plain(const request *req);

/* Whether a reply is worth keeping for a client. An error is not: the client's own request may fare
 * better. */
bool match_reply_is_usable(const http_head *head);

/* The parts of a request that Vary can name, and its partition, after all its steps. */
typedef struct match_variant {
    http_fields fields;
    span session_handle, partition;
} match_variant;

/* For a request with the same key: whether the reply that `fetched` got is also right for it. */
bool match_reply_fits(const http_head *head, const match_variant *fetched, request *req);
