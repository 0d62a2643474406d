/* A thread that accepts and relays connections. The role owns it, and makes these calls from the
 * main thread. */
#pragma once

#include "balancer/quic_relay.h"

typedef struct relay_worker relay_worker;

/* Takes over a socket for each of the listeners in `options`, but does not run yet. `drained` is
 * posted when a drain has finished. */
relay_worker *relay_worker_create(routing *shared, const balancer_options *options,
                                  const int *listen_fds, size_t pipe_limit, loop_task *drained);

/* Has it relay QUIC too, once it runs. */
MUST_USE bool relay_worker_add_quic(relay_worker *worker, const quic_relay_plan *plan, fault *why);
void relay_worker_start(relay_worker *worker);

/* Stops listening, and lets the open connections finish. */
void relay_worker_drain(relay_worker *worker);
bool relay_worker_has_drained(const relay_worker *worker);

uint64_t relay_worker_busy_us(const relay_worker *worker);

/* Resets the connections that are left, waits for the thread, and frees the worker. */
void relay_worker_destroy(relay_worker *worker);
