/* One health check over HTTP/2, on a connection of its own: a GET, or a call of gRPC's
 * grpc.health.v1.Health/Check. Belongs to the main thread. */
#pragma once

#include "proxy/origin/origin.h"

typedef struct http2_check http2_check;

/* Whether an origin's checks are of this kind. */
bool http2_check_applies(const proxy_origin *origin);

/* `task` runs whenever the check may have moved on; the time limit is the caller's. NULL with errno
 * set. */
http2_check *http2_check_start(origin_server *server, const char *host, loop_task *task);

/* Call from `task`. True once there is a result. `*failure` is then NULL for a pass, or else the
 * cause, which lasts as long as the check. */
bool http2_check_continue(http2_check *check, const char **failure);

/* Accepts NULL. */
void http2_check_free(http2_check *check);
