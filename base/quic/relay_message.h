/* The datagrams that pass between a balancer and a proxy's HTTP/3 port; docs/internals/quic.md has
 * their layout. Each begins like a QUIC long header of a version that no client uses. No I/O. */
#pragma once

#include "base/net/udp_socket.h"
#include "base/quic/connection_id.h"
#include "base/quic/stateless_reset.h"

enum {
    QUIC_RELAY_VERSION = 0x544c4631, /* "TLF1" */
    QUIC_RELAY_HEADER_MOST = 60,
    QUIC_GREETING_SIZE = 40,
};

typedef enum quic_relay_type {
    QUIC_RELAY_FROM_CLIENT, /* a client's datagram follows */
    QUIC_RELAY_TO_CLIENT,   /* a proxy's datagram follows */
    QUIC_RELAY_ID_ENDED,    /* a connection ID follows, which the proxy has no more use for */
    QUIC_RELAY_GREETING,    /* a balancer asks for the key */
    QUIC_RELAY_WELCOME,     /* the proxy's answer */
} quic_relay_type;

/* False if the datagram is no relay message. */
MUST_USE bool quic_relay_type_of(span datagram, quic_relay_type *type);

/* The start of the first three types. */
typedef struct quic_relay_header {
    quic_relay_type type;
    uint16_t worker; /* modulo the proxy's workers, which of them should read it */
    /* The balancer's secret. It shows the balancer that a message is from one of its backends, and
     * it is the key for the reset tokens of the connections that the balancer relays. */
    quic_reset_key secret;
    udp_ends client; /* the client, and the address that it asked; both of one family */
} quic_relay_header;

typedef struct quic_relay_bytes {
    uint8_t bytes[QUIC_RELAY_HEADER_MOST];
} quic_relay_bytes;

/* Returns a view of `out`. */
span quic_relay_header_write(quic_relay_bytes *out, const quic_relay_header *header);

/* Leaves what follows the header in `*datagram`. False if it is of another type, or nothing
 * follows. */
MUST_USE bool quic_relay_header_read(span *datagram, quic_relay_header *header);

/* A greeting or a welcome. Both have the same size, so that a forged greeting amplifies nothing. */
typedef struct quic_greeting {
    quic_relay_type type;
    uint64_t nonce; /* the welcome repeats it */
    quic_id_key key;
    bool is_accepting; /* the proxy takes new connections on this port */
} quic_greeting;

span quic_greeting_write(quic_relay_bytes *out, const quic_greeting *greeting);
MUST_USE bool quic_greeting_read(span datagram, quic_greeting *greeting);

/* Has the kernel give each relay message to the socket that its `worker` names, among the `count`
 * that share an address with `fd`. Other datagrams are spread by their sender's address. */
void quic_relay_steer(int fd, size_t count);
