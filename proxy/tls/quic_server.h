/* The server's side of a QUIC connection's TLS. It has the sites, client policy and sessions of a
 * connection over TCP, and server.h's functions apply to it; of connection.h's, only
 * tls_connection_error and tls_connection_free do. */
#pragma once

#include "proxy/tls/quic_handshake.h"
#include "proxy/tls/server.h"

/* Prepares a set that was just built for QUIC too. Reports faults to `file`. */
void tls_sites_enable_quic(tls_sites *sites, config *file, const tls_options *options);

/* As tls_connection_accept. `owner` is deferred when a look-up or an acknowledgement that the
 * connection waits for has come. */
tls_connection *tls_quic_accept(tls_worker *worker, const tls_sites *sites, const address *listener,
                                loop_task *owner, const quic_handshake_sink *sink);

/* Takes the next bytes of the client's CRYPTO frames, which may be none, and goes on with the
 * handshake. IO_OK means that it is complete. With IO_FAILED, `*alert` is for the client. */
io_status tls_quic_advance(tls_connection *tls, quic_level level, span bytes, uint8_t *alert);

/* While true, the farm has yet to acknowledge the session, and the client must get no ticket. */
bool tls_quic_is_held(const tls_connection *tls);
