/* Sends a request to one of an upstream's servers and streams the reply back. Where a try fails and
 * that is safe, it tries another. */
#pragma once

#include "proxy/message/reply.h"
#include "proxy/origin/connection.h"
#include "proxy/origin/upstream.h"

/* Never NULL. The request, which is left unchanged, must outlive the reply. The origin connection
 * is held until the body has been pulled to its end, and closed if the reply is closed earlier. */
http_reply *origin_fetch(origin_worker *worker, const upstream *to, request *req);
