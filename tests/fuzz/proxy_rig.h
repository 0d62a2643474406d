/* A real worker with a cache and prefetch, run by hand on the target's thread, and checks on what
 * it sends. Its limits are low, so that short inputs reach them. */
#pragma once

#include "proxy/worker.h"

/* Where every client is. */
#define PROXY_RIG_PEER "192.0.2.7"

/* It lasts as long as the process. */
worker *proxy_rig_open(void);

/* The same, from a config of the target's own. */
worker *proxy_rig_open_with(const char *text);

/* Takes over `fd`, as if the handshake had chosen that protocol. */
void proxy_rig_accept(worker *self, int fd, bool is_http2);

/* Ends every connection, and forgets what was cached. */
void proxy_rig_reset(worker *self);

/* Each takes all that one connection has carried, which may stop anywhere. */
void proxy_rig_check_requests(memory_arena *arena, buffer *heard);
void proxy_rig_check_responses(memory_arena *arena, buffer *heard);
