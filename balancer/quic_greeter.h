/* Greets the UDP port of every backend ten times a second. The answers tell which backends speak
 * HTTP/3 and the keys of their connection IDs, and their absence that a proxy may have died. Keeps
 * the QUIC routing up to date with that. Belongs to the main loop. */
#pragma once

#include "balancer/pool.h"
#include "balancer/quic_routing.h"

typedef struct quic_greeter quic_greeter;

/* Follows the pool's backends and options, from its first backend_pool_configure on. */
quic_greeter *quic_greeter_create(event_loop *loop, const backend_pool *pool, quic_routing *shared);

/* Accepts NULL. */
void quic_greeter_destroy(quic_greeter *greeter);

/* Greets the backends that are new, without waiting for the next round. */
void quic_greeter_follow(quic_greeter *greeter);

/* Starts from what a predecessor knew of a live proxy. */
void quic_greeter_adopt(quic_greeter *greeter, const address *at, const quic_id_key *key,
                        bool is_backend_address, bool is_accepting);

typedef struct quic_backend_state {
    bool is_accepting;
    uint64_t flows;
} quic_backend_state;

/* Over all the ports to which the listeners lead. */
quic_backend_state quic_greeter_state_of(const quic_greeter *greeter, const backend *server);
