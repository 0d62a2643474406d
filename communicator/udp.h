/* The farm's datagram sockets: one on the node's own address, which also sends to the group, and
 * one that hears the group. Datagrams move in batches. Belongs to the loop's thread. */
#pragma once

#include "base/event/loop.h"
#include "communicator/communicator.h"

typedef struct udp_port udp_port;

/* `group` may be no address. `owner` runs whenever there may be something to receive. The group is
 * joined on the interface that has `own`, or for a wildcard on the one that routing picks. */
MUST_USE udp_port *udp_open(const address *own, const address *group, size_t receive_buffer_bytes,
                            loop_task *owner, fault *why);
void udp_close(udp_port *port);

/* Queues a datagram. What the kernel will not take is dropped, as the network might drop it. */
void udp_send(udp_port *port, const address *to, span datagram);
void udp_flush(udp_port *port);

typedef void udp_receiver(void *context, const arrival *received, uint64_t now_ms);

/* Hands over a batch from each socket. True if more may be waiting. */
bool udp_receive(udp_port *port, uint64_t now_ms, udp_receiver *receive, void *context);
