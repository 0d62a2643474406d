#include "proxy/quic/path.h"

#include "base/core/cursor.h"

#include <xxhash.h>

quic_path quic_path_direct(const address *listener, const udp_ends *hop) {
    return (quic_path){.client = *hop, .identity = *hop, .listener = *listener, .hop = *hop};
}

/* An IPv6 address that stands for both the balancer and its client. It keeps the client's port, so
 * that a NAT's new port still looks like one to the QUIC library. */
static address made_up_peer(const udp_ends *hop, const quic_relay_header *relay,
                            const quic_path_key *key) {
    span balancer = address_host_bytes(&hop->peer);
    span client = address_host_bytes(&relay->client.peer);
    uint8_t host[16];
    uint64_t seed = XXH3_64bits(key->secret, sizeof key->secret);
    integer_store(host, 0xfd00, 2);
    integer_store(host + 2, XXH3_64bits_withSeed(balancer.data, balancer.size, seed), 8);
    integer_store(host + 10, address_port(&hop->peer), 2);
    integer_store(host + 12, XXH3_64bits_withSeed(client.data, client.size, seed), 4);
    return address_from_bytes(span_make(host, sizeof host), address_port(&relay->client.peer));
}

quic_path quic_path_relayed(const address *listener, const udp_ends *hop,
                            const quic_relay_header *relay, bool is_trusted,
                            const quic_path_key *key) {
    quic_path path = quic_path_direct(listener, hop);
    path.is_relayed = true;
    path.relay = *relay;
    if (is_trusted)
        path.client = relay->client;
    path.identity.peer = is_trusted ? relay->client.peer : made_up_peer(hop, relay, key);
    /* Unlike any direct path, and alike for all balancers: a client does not see which one it has.
     */
    address_set_port(&path.identity.local, 0);
    return path;
}
