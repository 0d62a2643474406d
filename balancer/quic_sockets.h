/* The UDP sockets of a balancer that relays HTTP/3. Belongs to the main thread; the workers use
 * duplicates. */
#pragma once

#include "balancer/options.h"
#include "base/net/udp_group.h"

/* All zero holds none. */
typedef struct quic_sockets {
    ARRAY_OF(udp_group) listeners; /* in the order of `listen` */
    /* Towards backends, for IPv4 and IPv6. Each socket has a port of its own, so that replies come
     * back to the worker that relays their client. A group is empty if the host lacks its family.
     */
    udp_group upstream[2];
} quic_sockets;

/* Keeps the upstream sockets that it already has. Close it even if this fails. */
MUST_USE bool quic_sockets_open(quic_sockets *sockets, const balancer_options *options,
                                size_t workers, fault *why);
void quic_sockets_close(quic_sockets *sockets);
