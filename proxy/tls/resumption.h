/* A server link's sessions: finding the one that a hello offers, judging it, and keeping the one
 * that the handshake leaves. */
#pragma once

#include "proxy/tls/hello.h"
#include "proxy/tls/server_private.h"

void resumption_set_callbacks(SSL_CTX *context);

/* Gets what the offer needs into this node's table. False while the farm is being asked: the link
 * is woken, and this is called again. */
bool resumption_prepare(server_link *server, const hello_offer *offer);

/* For a full handshake: begins a new chain, with a copy of `client` if that is not NULL. */
void resumption_begin_session(server_link *server, const client_proof *client);

/* Stores the session that a finished handshake issued, and holds the link's output until the farm
 * has it. */
void resumption_keep_session(server_link *server);
