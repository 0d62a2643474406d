/* HTTP/3's part of a client_stream. A QUIC stream outlives its request: it keeps the reply's bytes
 * until the client has acknowledged them. Belongs to its connection.
 *
 * ngtcp2 0.12 is not safe against a stream being shut down from its own callbacks. So a stream only
 * notes that its request is over, and http3_streams_settle acts on that. */
#pragma once

#include "proxy/http3/transport.h"
#include "proxy/server/client_stream.h"

enum {
    /* What one connection may have sent and not had acknowledged, besides one piece for each
     * stream. It allows 40 MB/s at a round trip of 100 ms. */
    HTTP3_UNACKNOWLEDGED_BYTES = 4 * 1024 * 1024,
};

typedef struct http3_connection {
    stream_group group; /* the streams that still have a request; with http3_stream_methods */
    quic_transport transport;
    nghttp3_conn *nghttp3; /* NULL until the handshake is complete */
    list streams, unsettled;
    size_t unacknowledged_bytes;
    bool has_too_many_resets;
    bool has_paused_stream; /* set when nghttp3 asks a stream for data in vain */
} http3_connection;

typedef struct http3_stream {
    client_stream *request; /* NULL once that is over */
    http3_connection *http3;
    int64_t id;
    list link, unsettled_link;
    uint64_t reset_error;   /* 0 unless it is to be reset */
    list pieces;            /* of the reply, in order */
    uint64_t decoded_bytes; /* of the head or the trailers that are arriving */
    bool holds_head;        /* see http3_stream_end_head */
    bool waits_for_acks;
} http3_stream;

extern const stream_methods http3_stream_methods;

http3_stream *http3_stream_open(http3_connection *http3, int64_t id);

/* Once neither library knows it any more. */
void http3_stream_close(http3_stream *stream);

/* The request's head is whole. `is_all` says that the stream ends with it. */
void http3_stream_end_head(http3_stream *stream, bool is_all);

/* The request, for what follows its head; NULL if it is over. */
client_stream *http3_stream_continue(http3_stream *stream);

/* The client has this many more bytes of the reply's body. */
void http3_stream_acknowledge(http3_stream *stream, uint64_t size);

/* Ends the request, and resets the stream both ways. Unless `reason` is REFUSAL_NONE, it is counted
 * and logged as if it had got that error reply. */
void http3_stream_abandon(http3_stream *stream, uint64_t error, refusal reason);

/* Ends the requests that are over. Not from inside either library. */
void http3_streams_settle(http3_connection *http3);

/* Gives up on the streams whose client has kept them waiting too long. */
void http3_streams_check_time(http3_connection *http3, uint64_t now_ms);
