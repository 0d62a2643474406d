/* One QUIC connection on ngtcp2, below HTTP: its packets, paths, timers and memory. Belongs to one
 * worker. Datagrams are read as they arrive. All else is done when the owner's task calls
 * quic_transport_send, so that one turn's replies share their packets. */
#pragma once

#include "proxy/http3/first_packet.h"
#include "proxy/http3/protection.h"

enum {
    TRANSPORT_PATHS = 4,
    TRANSPORT_OUTPUT_PIECES = 16,
    /* What the libraries may hold for a connection that has yet to finish its handshake. */
    TRANSPORT_HANDSHAKE_BYTES = 1024 * 1024,
};

typedef struct quic_transport quic_transport;

/* The next bytes to send on one stream. They must stay where they are until they are acknowledged,
 * or the stream has closed. */
typedef struct stream_output {
    int64_t id; /* -1 if no stream has any */
    ngtcp2_vec pieces[TRANSPORT_OUTPUT_PIECES];
    size_t count;
    bool is_last;
} stream_output;

/* These run while a packet is half written, and must not call ngtcp2. */
typedef struct output_methods {
    void (*next)(quic_transport *transport, stream_output *output);
    void (*taken)(quic_transport *transport, int64_t id, size_t size);

    /* The stream can take no more: for good, or until its window opens. */
    void (*refused)(quic_transport *transport, int64_t id, bool is_for_good);
} output_methods;

typedef enum transport_ending {
    TRANSPORT_OPEN,
    TRANSPORT_GONE,        /* the client has closed it or fallen silent, or never was one */
    TRANSPORT_NEEDS_RETRY, /* ngtcp2 keeps a hello that lacks its start only from a valid address */
    TRANSPORT_CLOSED,      /* by quic_transport_close */
    TRANSPORT_TLS_FAILED,
    TRANSPORT_VIOLATED,
    TRANSPORT_FLOODED,
    TRANSPORT_TOO_LARGE, /* it passed `most_bytes` */
} transport_ending;

struct quic_transport {
    quic_protection protection; /* first, since it shares ngtcp2's `user_data` */
    ngtcp2_conn *conn;
    const output_methods *output; /* set by the owner once the handshake is complete */

    /* All that ngtcp2 allocates is counted, and so is what the owner takes from `allocator`. */
    ngtcp2_mem allocator;
    list blocks; /* taken from it; those that are left go with the transport */
    size_t bytes_held, most_bytes;

    /* Once this is not TRANSPORT_OPEN the owner is deferred, and should free the transport. */
    transport_ending ending;
    const char *cause; /* of TRANSPORT_VIOLATED */
    ngtcp2_ccerr error;

    loop_task *owner;
    loop_timer timer;
    quic_endpoint *endpoint;
    quic_binding binding;
    quic_path paths[TRANSPORT_PATHS];
    size_t path_count, next_eviction;
    size_t fallback_path;  /* where ngtcp2 goes back to if the path in use proves false */
    bool keeps_fallback;   /* the client has moved on during a validation */
    bool has_valid_answer; /* to a challenge on the path in use */
};

/* Makes `self`, which is all zero, the connection that `packet` asks for. `callbacks` has those for
 * streams and for the handshake's end, whose `user_data` is `self`. `parameters` has the windows
 * and limits. The caller then sets `protection.tls`, and passes the packet to
 * quic_transport_receive. */
void quic_transport_open(quic_transport *self, const first_packet *packet, loop_task *owner,
                         ngtcp2_callbacks callbacks, ngtcp2_transport_params parameters);

/* Tells the client why, if it is still there. Its later packets get a stateless reset. */
void quic_transport_free(quic_transport *self);

void quic_transport_receive(quic_transport *self, const quic_path *path, span datagram);

/* Sends what is due, as far as the congestion window and the pacing allow. */
void quic_transport_send(quic_transport *self);

/* Ends it with an application's error code. Only the first ending counts. */
void quic_transport_close(quic_transport *self, uint64_t error);

/* While on, pings keep the client from timing the connection out. */
void quic_transport_keep_alive(quic_transport *self, bool is_on);

/* Long enough for a packet to arrive and be answered, even if it is lost once. */
uint64_t quic_transport_grace_ms(const quic_transport *self);
