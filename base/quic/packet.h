/* What can be read of a QUIC packet of any version without its keys (RFC 8999). No I/O. */
#pragma once

#include "base/core/span.h"

enum {
    QUIC_INITIAL_LEAST = 1200, /* the smallest datagram that may begin a connection */
    QUIC_ID_MOST = 20,         /* the longest connection ID of version 1 */
};

typedef struct quic_packet {
    bool is_long;
    uint32_t version;    /* of a long header */
    span destination_id; /* in a short header, taken to have QUIC_ID_SIZE bytes */
} quic_packet;

/* Reads the first packet of a client's datagram. False if it is cut short, or is one that only a
 * server sends. */
MUST_USE bool quic_packet_read(span datagram, quic_packet *packet);

/* Whether a datagram for no known connection should be looked at as the start of one. */
static inline bool quic_packet_may_begin(const quic_packet *packet, span datagram) {
    return packet->is_long && datagram.size >= QUIC_INITIAL_LEAST;
}
