/* Datagrams on their way to the kernel, which takes many in one call. Each address gets its
 * datagrams in order. Belongs to one thread.
 *
 * During a burst, those of one size for one address go as a GSO batch (generic segmentation
 * offload), which passes through the network stack once and is cut up at its end (UDP_SEGMENT in
 * udp(7)). At other times they do not, since captures and firewalls on the way see a batch as one
 * long datagram. */
#pragma once

#include "base/net/address.h"
#include "communicator/envelope.h"

#include <stdalign.h>

enum { UDP_QUEUE_MAX = 64, UDP_SEGMENTS_MAX = 16 };

/* This many datagrams in this time start a burst, which lasts as long again. */
enum { UDP_BURST_DATAGRAMS = 2048, UDP_BURST_MS = 100 };

typedef struct udp_gso_batch {
    address to;
    struct iovec segments[UDP_SEGMENTS_MAX]; /* only the last may be shorter than the first */
    size_t count;
    alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(uint16_t))];
} udp_gso_batch;

typedef struct udp_queue {
    int fd;
    bool can_use_gso;
    uint64_t added_count, counted_ms, burst_until_ms;
    size_t batch_count, datagram_count;
    udp_gso_batch batches[UDP_QUEUE_MAX];
    char datagrams[UDP_QUEUE_MAX][DATAGRAM_SIZE_MAX];
} udp_queue;

/* The socket stays the caller's. */
void udp_queue_init(udp_queue *queue, int fd);

/* Copies the datagram, and flushes a queue that is then full. */
void udp_queue_add(udp_queue *queue, const address *to, span datagram, uint64_t now_ms);

/* What the kernel will not take is dropped and counted. */
void udp_queue_flush(udp_queue *queue);
