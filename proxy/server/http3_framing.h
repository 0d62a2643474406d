/* Carries the bytes of a connection's streams between ngtcp2 and nghttp3, and what nghttp3 makes of
 * them to the requests. Belongs to its connection. */
#pragma once

#include "proxy/http3/control_guard.h"
#include "proxy/server/http3_stream.h"

/* A client needs three, and may open some of types that we ignore. They are never replaced, even
 * where ngtcp2 would allow that. */
enum { HTTP3_ONE_WAY_STREAMS = 8 };

typedef enum http3_violation {
    HTTP3_VIOLATION_RESETS,
    HTTP3_VIOLATION_HEADER_SIZE,
    HTTP3_VIOLATION_FLOOD,
    HTTP3_VIOLATION_MEMORY,
    HTTP3_VIOLATION_PROTOCOL,
} http3_violation;

typedef struct http3_framing {
    http3_connection http3;
    bool has_new_streams; /* for the owner to clear */
    bool has_violated;

    nghttp3_mem allocator;
    http3_stream *reading; /* whose bytes nghttp3 is reading, if they are a request's */
    int64_t unsent_end;    /* a stream that has only its end left to send, or -1 */
    control_guard one_way[HTTP3_ONE_WAY_STREAMS];
} http3_framing;

/* For quic_transport_open. The second lacks the callback for the handshake's end. */
ngtcp2_transport_params http3_framing_parameters(const server_options *options);
ngtcp2_callbacks http3_framing_callbacks(void);

/* `self` is all zero. */
void http3_framing_init(http3_framing *self, client_connection *conn);

/* Once the handshake is complete. False, with the transport closed, if the client allows us too few
 * streams. */
MUST_USE bool http3_framing_start(http3_framing *self);

/* Counts and logs the first violation, and closes the transport with `error` if that is open. */
void http3_framing_dismiss(http3_framing *self, http3_violation reason, uint64_t error,
                           const char *cause);

/* Frees the transport, which has ended, and every stream. */
void http3_framing_free(http3_framing *self);
