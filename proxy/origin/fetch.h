/* Sends a request to one of an upstream's servers and streams the reply back. Where a try fails and
 * that is safe, it tries another. */
#pragma once

#include "proxy/message/reply.h"
#include "proxy/origin/connection.h"
#include "proxy/origin/upstream.h"

/* Never NULL. The request, which is left unchanged, must outlive the reply. The origin connection
 * is held until the body has been pulled to its end, and closed if the reply is closed earlier. */
http_reply *origin_fetch(origin_worker *worker, const upstream *to, request *req);

/* The same, but it never tries the servers in `avoided`, which are fewer than POOL_MOST_TRIES. If
 * no other is left the reply is an error, at once. */
http_reply *origin_fetch_avoiding(origin_worker *worker, const upstream *to, request *req,
                                  const pool_history *avoided);

/* The server that sent the final head of a reply from one of those two. */
const origin_server *origin_fetch_server(http_reply *reply);
