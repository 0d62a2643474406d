/* A server connection's sessions: finding the one that a hello offers, judging it, and keeping the
 * one that the handshake leaves. */
#pragma once

#include "proxy/tls/hello.h"
#include "proxy/tls/server_connection.h"

void resumption_set_callbacks(SSL_CTX *context);

/* Gets what the offer needs into this node's table. False while the farm is being asked: the
 * connection is woken, and this is called again. */
bool resumption_prepare(server_connection *server, const hello_offer *offer);

/* For a full handshake: begins a new chain, with a copy of `client` if that is not NULL. */
void resumption_begin_session(server_connection *server, const verified_chain *client);

/* Stores the session that a finished handshake issued, and holds the connection's output until the
 * farm has it. */
void resumption_keep_session(server_connection *server);
