/* One worker's relay of QUIC datagrams. A client's datagram goes to the proxy that its connection
 * ID names, or by bucket if it is a first one, behind a header that names the client. The proxy's
 * datagrams come back behind the same header. Belongs to that worker, but is created and destroyed
 * on the main thread while the worker does not run. */
#pragma once

#include "balancer/quic_routing.h"
#include "balancer/quic_sockets.h"
#include "balancer/routing.h"

typedef struct quic_relay quic_relay;

typedef struct quic_relay_plan {
    routing *buckets;
    quic_routing *targets;
    const balancer_options *options;
    const quic_sockets *sockets;
    size_t worker, workers;
} quic_relay_plan;

MUST_USE quic_relay *quic_relay_create(event_loop *loop, const quic_relay_plan *plan, fault *why);

/* Accepts NULL. Resets nobody: another balancer can carry the connections on. */
void quic_relay_destroy(quic_relay *relay);

/* Places no more first datagrams. Once no worker has a flow, closes its sockets and defers
 * `drained`. */
void quic_relay_drain(quic_relay *relay, loop_task *drained);
bool quic_relay_has_drained(const quic_relay *relay);
