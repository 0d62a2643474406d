/* A thread that accepts and relays connections. The role owns it, and makes these calls from the
 * main thread. */
#pragma once

#include "balancer/quic_relay.h"

typedef struct relay_worker relay_worker;

/* It does not run yet. `drained` is posted when a drain has finished. */
relay_worker *relay_worker_create(routing *shared, size_t pipe_limit, loop_task *drained);

/* Takes over a listening socket. Call it before the start. */
void relay_worker_listen(relay_worker *worker, const balancer_listener *options, int fd);

/* Has it relay QUIC too, once it runs. */
MUST_USE bool relay_worker_add_quic(relay_worker *worker, const quic_relay_plan *plan, fault *why);
void relay_worker_start(relay_worker *worker);

/* Stops listening, and lets the open connections finish. */
void relay_worker_drain(relay_worker *worker);
bool relay_worker_has_drained(const relay_worker *worker);

uint64_t relay_worker_busy_us(const relay_worker *worker);

/* Resets the connections that are left, waits for the thread, and frees the worker. */
void relay_worker_destroy(relay_worker *worker);
