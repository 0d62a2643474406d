/* What the start of a client's connection involves, over TCP and QUIC alike: the limits, the facts
 * that its handshake settles, and the counters. */
#pragma once

#include "proxy/server/client.h"

/* A connection under the server's current settings, whose timer is set for the handshake. NULL if
 * that would pass `limits.connections`. The caller gives it a protocol and a stream. */
client_connection *opening_begin(server_context *server, const listener_options *listener,
                                 task_function *run, timer_function *expired);

void opening_set_peer(client_connection *conn, const address *peer);

/* Once the client's address is known. False if it has too many connections. */
MUST_USE bool opening_admit_peer(client_connection *conn);

/* Applies `limits.handshakes_per_client` to the stream's new TLS connection. */
void opening_limit_handshake(client_connection *conn);

/* After a handshake, by its outcome. The first fills in the connection's identity. */
void opening_take_facts(client_connection *conn);
void opening_log_failure(const client_connection *conn);

/* For the timer of a connection that is still opening. */
void opening_expire(client_connection *conn);
