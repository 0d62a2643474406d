/* Binds the addresses that new settings add: a socket or more for each worker. Belongs to the main
 * thread. Binding and handing over are separate, so that a reload can still be refused in between.
 */
#pragma once

#include "base/net/socket.h"
#include "proxy/worker.h"

typedef struct bound_listeners {
    address *addresses;
    socket_group *sockets; /* for each address */
    size_t count, worker_count;
} bound_listeners;

/* Binds what `wanted` names and `running`, which may be NULL, does not. On failure holds nothing.
 */
MUST_USE bool bound_listeners_bind(bound_listeners *bound, const settings *wanted,
                                   const settings *running, fault *why);

/* Give the sockets to the workers, or close them. Both leave `bound` empty. */
void bound_listeners_hand_over(bound_listeners *bound, worker *const *workers);
void bound_listeners_discard(bound_listeners *bound);
