/* One client's connection: picks a backend, tries others if it cannot connect, then passes on
 * bytes, half-closes and resets in both directions. Belongs to one worker. */
#pragma once

#include "balancer/flow.h"
#include "balancer/routing.h"

/* One worker's relays, and what they share. */
typedef struct relay_set {
    event_loop *loop;
    routing *shared;
    routing_table *table;
    list open;
    loop_task *emptied; /* if set, deferred when the last relay ends */
    flow_tools tools;
} relay_set;

void relay_set_init(relay_set *relays, event_loop *loop, routing *shared, size_t pipe_limit);

/* Takes over `fd`. Closes it at once if no backend is alive, or there are too many connections. A
 * `backend_port` of 0 stands for each backend's own. */
void relay_start(relay_set *relays, int fd, const address *client, uint16_t backend_port);

/* Resets the connections that are still open. */
void relay_set_free(relay_set *relays);
