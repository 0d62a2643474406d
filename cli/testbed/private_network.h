/* An Ethernet segment that exists only inside network namespaces of our own, with no way out. This
 * process becomes host 1 on it, and each further host is a namespace. It needs no privilege where
 * the kernel allows user namespaces, and vanishes with its last process. Main thread only. */
#pragma once

#include "base/net/address.h"

typedef struct private_network {
    int hub_fd; /* our own namespace */
} private_network;

enum { PRIVATE_HUB_HOST = 1 };

#define PRIVATE_MULTICAST_GROUP "239.255.74.1:7401"

/* There is no way back. Call it while the process has one thread. */
MUST_USE bool private_network_enter(private_network *segment, fault *why);

/* `host` is 1 to 254. */
address private_network_address(unsigned host, uint16_t port);

/* Returns a descriptor of the new host's namespace, or -1. */
MUST_USE int private_network_add_host(const private_network *segment, unsigned host, fault *why);

/* Moves a host's veth pair to a second bridge, or back. Hosts that are cut off reach only each
 * other, and nobody is told: packets just vanish. */
MUST_USE bool private_network_cut_off(unsigned host, bool is_cut_off, fault *why);
