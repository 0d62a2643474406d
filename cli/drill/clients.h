/* A drill's clients, a thread each. A third speak TLS 1.3, and the rest TLS 1.2 with and without
 * tickets. Each makes its connections in pairs, the second at once after the first, and starts a
 * new session every few pairs, so that the farm has fresh sessions to spread at every moment.
 * Where the testbed has HTTP/3 all speak that, and each connection is idle for a moment before its
 * request, so that a fault finds some open. */
#pragma once

#include "cli/drill/timeline.h"

typedef struct drill_clients drill_clients;

typedef struct drill_clients_plan {
    const testbed *bed;
    uint64_t size, connections_per_second;
} drill_clients_plan;

/* Warms each proxy's cache. Gives each client its first session, one after another, so that the
 * drill does not begin with a rush of full handshakes. The testbed and the timeline must outlive
 * it. */
MUST_USE drill_clients *drill_clients_create(const drill_clients_plan *plan, fault *why);
void drill_clients_start(drill_clients *clients, timeline *record);

/* Waits for the requests in flight, and frees it. */
void drill_clients_stop(drill_clients *clients);
