/* The parts of a balancer that `http3: true` adds, but for each worker's relay. Belongs to the main
 * thread. */
#pragma once

#include "balancer/quic_greeter.h"
#include "balancer/quic_sockets.h"
#include "base/runtime/service.h"

typedef struct balancer_http3 {
    const backend_pool *pool;
    quic_sockets sockets;
    quic_routing targets;
    quic_greeter *greeter;
} balancer_http3;

/* Binds the UDP sockets, or takes them over from a predecessor with its secret and what it knew of
 * the proxies. The pool need not be configured yet. */
MUST_USE balancer_http3 *balancer_http3_open(event_loop *loop, service *running,
                                             const backend_pool *pool,
                                             const balancer_options *options, size_t workers,
                                             fault *why);

/* After the workers have ended, and before the pool closes. Accepts NULL. */
void balancer_http3_close(balancer_http3 *http3);
