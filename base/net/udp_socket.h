/* UDP sockets for bulk traffic. They read in batches, with GRO, and send with GSO. Datagrams are
 * never fragmented, so that path MTU discovery works. A socket belongs to its loop's thread. */
#pragma once

#include "base/net/shared_fds.h"

enum {
    UDP_BURST_DATAGRAMS = 64, /* the most that one system call sends */
    UDP_BURST_BYTES = 65507,
    UDP_BACKLOG_BYTES = 1024 * 1024,
    UDP_LONGEST_PAUSE_US = 1000,
};

/* Fills `fds` with `count` sockets that share `at` by SO_REUSEPORT. Refused, with errno set to
 * EADDRINUSE, if another process has bound it. An IPv6 socket serves IPv6 alone. With port 0, the
 * kernel picks one for all. Main thread. */
MUST_USE bool udp_bind_shared(const address *at, int *fds, size_t count, fault *why);

/* The wildcard address of a family, with port 0. */
address udp_any_address(sa_family_t family);

/* Sets the options that a udp_socket needs, on a socket that was bound elsewhere. */
void udp_prepare(int fd);

/* The two ends of a datagram. `local` is the address that the peer asked, also on a wildcard
 * socket. If it is no address, the kernel chooses the source of what is sent. */
typedef struct udp_ends {
    address peer, local;
} udp_ends;

/* The memory into which all the sockets of one thread read. */
typedef struct udp_buffers udp_buffers;
udp_buffers *udp_buffers_create(void);
void udp_buffers_free(udp_buffers *buffers);

typedef struct udp_socket udp_socket;

/* Neither function may close the socket. */
typedef struct udp_receiver {
    /* `datagram` is never empty, and lasts until `batch_ended` returns. */
    void (*received)(udp_socket *sock, const udp_ends *ends, span datagram);
    void (*batch_ended)(udp_socket *sock); /* may be NULL */
} udp_receiver;

struct udp_socket {
    int fd;
    address bound;
    bool has_gso, is_offered, is_paused;
    watch input;       /* a duplicate, which is closed during a pause */
    watch output;      /* another, which is open only while there is a backlog */
    watch pause_timer; /* a timerfd, since the loop's timers count whole milliseconds */
    loop_task read, flush, resume;
    uint64_t read_at_us, arrival_gap_us; /* the last batch's time, and its mean gap */
    offered_fd offer;
    udp_buffers *buffers;
    const udp_receiver *receiver;
    list backlog;
    size_t backlog_bytes;

    /* The owner may set these. */
    loop_task *unblocked; /* deferred when the backlog has been sent */
    void *context;
};

/* Takes over `fd`. The socket can send at once, but reads nothing yet. */
void udp_socket_open(udp_socket *sock, event_loop *loop, int fd);

/* Offers it to a successor in an upgrade. It is then read only in this process's turn. */
void udp_socket_offer(udp_socket *sock);

/* Reads one batch in each turn. Fails, with errno set, if descriptors have run out. */
MUST_USE bool udp_socket_start_reading(udp_socket *sock, udp_buffers *buffers,
                                       const udp_receiver *receiver);

/* Lets datagrams gather in the kernel for `most_us`, or UDP_LONGEST_PAUSE_US if that is less, so
 * that one wake-up reads several. Does nothing unless they have been arriving fast enough for that.
 */
void udp_socket_pause_reading(udp_socket *sock, uint64_t most_us);

/* Drops the backlog. */
void udp_socket_close(udp_socket *sock);

/* Datagrams to one peer. All have the same size, but the last may be shorter. */
typedef struct udp_burst {
    udp_ends ends;
    span prefix; /* put before each datagram; may be empty */
    span datagrams[UDP_BURST_DATAGRAMS];
    size_t count;
} udp_burst;

/* Adds a datagram, without copying it. False if the burst must be sent first, which an empty one
 * never needs. */
MUST_USE bool udp_burst_add(udp_burst *burst, span datagram);

/* Sends the burst and empties it. What the kernel has no room for is copied to the backlog, and
 * dropped once that holds UDP_BACKLOG_BYTES. Any other failure counts as loss. */
void udp_socket_send(udp_socket *sock, udp_burst *burst);

/* The same for one datagram. */
void udp_socket_send_one(udp_socket *sock, const udp_ends *ends, span prefix, span datagram);

/* True while there is a backlog. A sender that can wait should. */
static inline bool udp_socket_is_blocked(const udp_socket *sock) {
    return sock->backlog_bytes > 0;
}
