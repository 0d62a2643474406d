/* What the QUIC endpoints of a proxy's workers share: the UDP ports, the keys, and the inboxes by
 * which they pass datagrams to each other. These calls belong to the main thread. */
#pragma once

#include "base/quic/relay_message.h"
#include "base/runtime/service.h"

typedef struct quic_service quic_service;

/* `reset_key` should be the same after a restart, so that the new process can reset the old one's
 * connections, and no other running proxy may have it for the same address. NULL for a random one.
 */
quic_service *quic_service_create(size_t worker_count, const quic_reset_key *reset_key);

/* After every endpoint is closed. Accepts NULL. */
void quic_service_destroy(quic_service *quic);

/* First of all. Takes over from a predecessor, if there is one, and offers the same to successors.
 */
MUST_USE bool quic_service_join_upgrades(quic_service *quic, service *running, fault *why);

/* Call it now and then. Once every predecessor has ended, closes the ports that only they used. */
void quic_service_check_predecessors(quic_service *quic);

/* Call it now and then. Binds the ports that a draining proxy has had until now. */
void quic_service_bind_awaited(quic_service *quic);

/* Binds `at`, unless it is bound already or a draining proxy has it, and reserves it. Follow with
 * one of the next two. */
MUST_USE bool quic_service_reserve(quic_service *quic, const address *at, fault *why);

/* Takes new connections on the reserved ports, and on no others. Those others close when their last
 * connection has ended. */
void quic_service_commit(quic_service *quic);
void quic_service_cancel(quic_service *quic);

/* Until this call, datagrams wait in the kernel. */
void quic_service_serve(quic_service *quic);

/* Takes no more new connections, whatever is committed later. */
void quic_service_finish(quic_service *quic);
