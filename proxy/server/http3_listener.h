/* One worker's HTTP/3: decides which of the clients that its QUIC endpoint hears from get a
 * connection. In a build without the libraries, these functions do nothing. */
#pragma once

#include "proxy/quic/endpoint.h"
#include "proxy/server/context.h"

enum {
    /* With this many handshakes under way from addresses that may be forged, a worker asks further
     * clients to prove theirs by a Retry. */
    HTTP3_UNVALIDATED_HANDSHAKES = 64,
    /* With this many under way in all, the oldest makes room. */
    HTTP3_HANDSHAKES = 512,
};

typedef struct http3_listener http3_listener;

/* On the worker's thread. */
http3_listener *http3_listener_open(server_context *server, quic_service *service, size_t worker);

/* As quic_endpoint_is_busy. */
bool http3_listener_is_busy(const http3_listener *self);

/* After the server's clients are closed. */
void http3_listener_close(http3_listener *self);
