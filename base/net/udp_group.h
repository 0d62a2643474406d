/* UDP sockets that a process divides among its workers. Worker `i % workers` reads socket `i`.
 * They pass to a successor in an upgrade, which may then have more or fewer sockets than workers.
 */
#pragma once

#include "base/net/udp_socket.h"

/* Belongs to the thread that opened it. All zero is an empty group. */
typedef struct udp_group {
    address at;
    int *fds;
    size_t count;
    offered_fd *offers;
} udp_group;

/* The inherited sockets on `at`, or if there are none, a new one for each worker. Fails as
 * udp_bind_shared does. */
MUST_USE bool udp_group_listen(udp_group *group, const address *at, size_t workers, fault *why);

/* For sockets that each have a port of their own. Takes the inherited ones on `at`, if any. */
void udp_group_inherit(udp_group *group, const address *at);

/* Follows any of those calls, and adds sockets until each worker has one. */
MUST_USE bool udp_group_fill(udp_group *group, sa_family_t family, size_t workers, fault *why);

void udp_group_close(udp_group *group);

/* Whether a datagram to `local` reaches a socket that is bound to `at`. */
bool udp_address_covers(const address *at, const address *local);

/* One worker's duplicates of its sockets. The first is the one to send on. A worker that has none
 * to read borrows one for sending. All zero is a closed share. */
typedef struct udp_share {
    udp_socket *sockets;
    size_t count;
    bool is_borrowed;
} udp_share;

/* Each socket gets `context`. Fails, with errno set, if descriptors have run out. */
MUST_USE bool udp_share_open(udp_share *share, const udp_group *group, size_t worker,
                             size_t workers, event_loop *loop, void *context);
MUST_USE bool udp_share_start_reading(udp_share *share, udp_buffers *buffers,
                                      const udp_receiver *receiver);
void udp_share_close(udp_share *share);
