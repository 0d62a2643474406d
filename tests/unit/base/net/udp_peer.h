/* A plain UDP socket on loopback, for tests to talk to the code under test. */
#pragma once

#include "base/core/buffer.h"
#include "base/event/loop.h"
#include "base/net/address.h"

typedef struct udp_peer {
    int fd;
    address at;
    address heard_from;
    char heard[2048];
} udp_peer;

address loopback_address(const char *host, uint16_t port);

/* On a port of its own. */
udp_peer udp_peer_open(const char *host);
void udp_peer_close(udp_peer *peer);
void udp_peer_send(const udp_peer *peer, const address *to, span datagram);

/* The next datagram that waits, as a view of `heard`; empty if there is none. */
span udp_peer_take(udp_peer *peer);

/* Runs the loop for a few turns. Loopback delivers at once, so that is enough for any answer. */
void loop_settle(event_loop *loop);
