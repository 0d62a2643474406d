/* The way by which a client's datagrams come and its replies go: directly, or through a balancer.
 * A path is a plain value, which may be copied and kept. */
#pragma once

#include "base/quic/relay_message.h"

typedef struct quic_path {
    /* Who is asking and which address it asked, for logs, limits and variables. Behind a balancer
     * that the listener does not trust, these are the balancer's address and the proxy's, as they
     * would be over TCP. */
    udp_ends client;

    /* The path as the QUIC library and address validation tokens should know it. It changes
     * whenever the datagrams could be going to someone else. Behind a balancer that is not trusted,
     * `peer` is made up. */
    udp_ends identity;

    address listener; /* as the config has it */

    /* The rest is the endpoint's. */
    udp_ends hop; /* of the datagram as it reached this host */
    bool is_relayed;
    quic_relay_header relay;
} quic_path;

typedef struct quic_path_key {
    uint8_t secret[32];
} quic_path_key;

quic_path quic_path_direct(const address *listener, const udp_ends *hop);

/* `key` keeps a sender from finding two paths with the same made-up address. */
quic_path quic_path_relayed(const address *listener, const udp_ends *hop,
                            const quic_relay_header *relay, bool is_trusted,
                            const quic_path_key *key);
