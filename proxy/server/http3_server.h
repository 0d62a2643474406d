/* Serves HTTP/3 on a client's QUIC connection: its handshake, its timeouts and its drain. */
#pragma once

#include "proxy/http3/first_packet.h"
#include "proxy/server/client.h"

/* One worker's connections that have yet to finish their handshake. */
typedef struct http3_handshakes {
    list oldest_first;
    size_t count;
    size_t unvalidated; /* of them, those whose client's address may be forged */
} http3_handshakes;

/* Makes the connection that `packet` asks for, or answers that it cannot have one. */
void http3_server_accept(server_context *server, const listener_options *listener,
                         http3_handshakes *handshakes, const first_packet *packet);

/* Closes the oldest, at once. */
void http3_server_evict(http3_handshakes *handshakes);

/* The quic_handler's `receive`. */
void http3_server_receive(quic_binding *binding, const quic_path *path, span datagram);
