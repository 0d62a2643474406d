/* Reads a datagram that is for no connection, and gives the answers that need none: Version
 * Negotiation, Retry and a refusal. Each is shorter than the datagram. Belongs to one worker. */
#pragma once

#include "proxy/http3/library.h"
#include "proxy/http3/retry_token.h"
#include "proxy/quic/endpoint.h"

/* The Initial packet with which a client asks for a connection. */
typedef struct first_packet {
    quic_endpoint *endpoint;
    const retry_keys *keys;
    const quic_path *path;
    span datagram;
    uint64_t now_ms;

    /* Set by first_packet_read. */
    ngtcp2_pkt_hd header;
    bool is_validated;      /* it carries the token of our Retry */
    ngtcp2_cid original_id; /* the destination ID before that Retry, or else the present one */
} first_packet;

/* False if it cannot begin a connection. It has then had the answer that is due, if any. */
MUST_USE bool first_packet_read(first_packet *packet);

void first_packet_send_retry(const first_packet *packet);
void first_packet_refuse(const first_packet *packet);
