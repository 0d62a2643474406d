#include "base/net/udp_socket.h"

#include "base/core/memory.h"
#include "base/net/socket.h"
#include "base/telemetry/metrics.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/udp.h>
#include <sys/timerfd.h>
#include <unistd.h>

enum { BATCH = 16, READ_BYTES = 65536, KERNEL_BUFFER_BYTES = 4 * 1024 * 1024 };

/* A pause that is shorter, or that would gather fewer datagrams, costs more than it saves. */
enum { SHORTEST_PAUSE_US = 100, LEAST_DATAGRAMS_PER_PAUSE = 2 };

typedef enum send_failure { SEND_BACKLOG_FULL, SEND_TOO_LARGE, SEND_ERROR } send_failure;

static const char *const failure_names[] = {
    [SEND_BACKLOG_FULL] = "backlog_full", [SEND_TOO_LARGE] = "too_large", [SEND_ERROR] = "error"};

METRIC_COUNTER_BY(unsent, METRICS_PROXY | METRICS_BALANCER, "tlsfarm_udp_unsent_datagrams_total",
                  "HTTP/3 datagrams that were dropped in place of being sent. A few too_large ones "
                  "are normal: they probe a path's MTU.",
                  "reason", failure_names);

/* Room for a packet's address and its segment size. */
typedef struct control_data {
    _Alignas(struct cmsghdr) char bytes[CMSG_SPACE(sizeof(struct in6_pktinfo)) +
                                        CMSG_SPACE(sizeof(int))];
} control_data;

struct udp_buffers {
    struct mmsghdr messages[BATCH];
    struct iovec places[BATCH];
    address peers[BATCH];
    control_data controls[BATCH];
    char bytes[BATCH][READ_BYTES];
};

/* What is left of a burst that found the socket full, with its prefixes. */
typedef struct waiting_burst {
    list link;
    udp_ends ends;
    size_t segment_size;
    span rest;
    char bytes[];
} waiting_burst;

static bool set_option(int fd, int level, int name, int value) {
    return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

address udp_any_address(sa_family_t family) {
    static const char zeros[16];
    return address_from_bytes(span_make(zeros, family == AF_INET6 ? 16 : 4), 0);
}

void udp_prepare(int fd) {
    /* PROBE forbids fragments and ignores ICMP's claims about the MTU, which anyone can forge. */
    if (socket_local_address(fd).any.sa_family == AF_INET6) {
        set_option(fd, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1);
        set_option(fd, IPPROTO_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_PROBE);
        set_option(fd, IPPROTO_IPV6, IPV6_DONTFRAG, 1);
    } else {
        set_option(fd, IPPROTO_IP, IP_PKTINFO, 1);
    }
    set_option(fd, IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_PROBE); /* also for a dual-stack one */
    set_option(fd, SOL_UDP, UDP_GRO, 1);
    /* Without privileges, the kernel lowers these to net.core.rmem_max and wmem_max. */
    if (!set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, KERNEL_BUFFER_BYTES))
        set_option(fd, SOL_SOCKET, SO_RCVBUF, KERNEL_BUFFER_BYTES);
    if (!set_option(fd, SOL_SOCKET, SO_SNDBUFFORCE, KERNEL_BUFFER_BYTES))
        set_option(fd, SOL_SOCKET, SO_SNDBUF, KERNEL_BUFFER_BYTES);
}

static int bound_socket(const address *at, bool is_shared, fault *why) {
    int fd = socket(at->any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd >= 0) {
        set_option(fd, SOL_SOCKET, SO_REUSEPORT, is_shared);
        if (at->any.sa_family == AF_INET6)
            set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1);
        udp_prepare(fd);
        if (bind(fd, &at->any, address_size(at)) == 0)
            return fd;
    }
    int error = errno;
    fault_set(why, "cannot listen on UDP %s: %s%s", address_format(at).text, strerror(error),
              error == EACCES ? " (a port below 1024 needs CAP_NET_BIND_SERVICE)" : "");
    if (fd >= 0)
        close(fd);
    errno = error;
    return -1;
}

bool udp_bind_shared(const address *at, int *fds, size_t count, fault *why) {
    /* A socket without SO_REUSEPORT conflicts with any other, so it shows that the port is free. It
     * cannot be one of the group: the kernel numbers those that had the option when bound. */
    bool joins_inherited = inherited_sockets_share_port(SOCK_DGRAM, address_port(at));
    int trial = bound_socket(at, joins_inherited, why);
    if (trial < 0)
        return false;
    if (count == 1) {
        fds[0] = trial;
        return true;
    }
    address chosen = socket_local_address(trial);
    close(trial);
    for (size_t i = 0; i < count; i++) {
        fds[i] = bound_socket(&chosen, true, why);
        if (fds[i] < 0) {
            while (i > 0)
                close(fds[--i]);
            return false;
        }
    }
    return true;
}

udp_buffers *udp_buffers_create(void) {
    return memory_alloc(sizeof(udp_buffers));
}

void udp_buffers_free(udp_buffers *buffers) {
    free(buffers);
}

/* Returns the size of each datagram that GRO has joined, or 0. */
static size_t controls_read(struct msghdr *message, address *local) {
    int segment_size = 0;
    uint16_t port = address_port(local);
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        const unsigned char *data = CMSG_DATA(item);
        if (item->cmsg_level == SOL_UDP && item->cmsg_type == UDP_GRO)
            memcpy(&segment_size, data, sizeof segment_size);
        else if (item->cmsg_level == IPPROTO_IP && item->cmsg_type == IP_PKTINFO)
            *local = address_from_bytes(span_make(data + offsetof(struct in_pktinfo, ipi_addr), 4),
                                        port);
        else if (item->cmsg_level == IPPROTO_IPV6 && item->cmsg_type == IPV6_PKTINFO)
            *local = address_from_bytes(
                span_make(data + offsetof(struct in6_pktinfo, ipi6_addr), 16), port);
    }
    return (size_t)segment_size;
}

static void message_deliver(udp_socket *sock, struct mmsghdr *message) {
    struct msghdr *header = &message->msg_hdr;
    udp_ends ends = {address_from_socket(header->msg_name), sock->bound};
    size_t segment_size = controls_read(header, &ends.local);
    if (header->msg_flags & MSG_TRUNC)
        return;
    span rest = span_make(header->msg_iov->iov_base, message->msg_len);
    while (rest.size > 0) {
        span datagram = segment_size > 0 ? span_first(rest, segment_size) : rest;
        rest = span_after(rest, datagram.size);
        sock->receiver->received(sock, &ends, datagram);
    }
}

static void stop_reading(udp_socket *sock) {
    watch_close_shared(&sock->input);
    watch_close(&sock->pause_timer);
    task_cancel(&sock->resume);
    sock->is_paused = false;
}

static void note_arrivals(udp_socket *sock, size_t count) {
    uint64_t now_us = loop_now_us(sock->read.loop);
    sock->arrival_gap_us = (now_us - sock->read_at_us) / count;
    sock->read_at_us = now_us;
}

static void socket_read(loop_task *read) {
    udp_socket *sock = CONTAINER_OF(read, udp_socket, read);
    socket_turn turn = sock->is_offered ? socket_turn_now() : TURN_OURS;
    if (turn == TURN_OVER)
        stop_reading(sock);
    if (turn != TURN_OURS || !(sock->input.owner || sock->is_paused))
        return;
    udp_buffers *buffers = sock->buffers;
    for (size_t i = 0; i < BATCH; i++) {
        buffers->places[i] = (struct iovec){buffers->bytes[i], READ_BYTES};
        buffers->messages[i].msg_hdr = (struct msghdr){.msg_name = &buffers->peers[i],
                                                       .msg_namelen = sizeof(address),
                                                       .msg_iov = &buffers->places[i],
                                                       .msg_iovlen = 1,
                                                       .msg_control = &buffers->controls[i],
                                                       .msg_controllen = sizeof(control_data)};
    }
    int count = recvmmsg(sock->fd, buffers->messages, BATCH, MSG_DONTWAIT, NULL);
    if (count > 0)
        note_arrivals(sock, (size_t)count);
    for (int i = 0; i < count; i++)
        message_deliver(sock, &buffers->messages[i]);
    if (count > 0 && sock->receiver->batch_ended)
        sock->receiver->batch_ended(sock);
    /* A short batch has emptied the socket, and another datagram would be a new event. */
    if (count == BATCH)
        task_defer(read);
}

static void control_add(struct msghdr *message, int level, int type, span value) {
    struct cmsghdr *item = (void *)((char *)message->msg_control + message->msg_controllen);
    *item =
        (struct cmsghdr){.cmsg_len = CMSG_LEN(value.size), .cmsg_level = level, .cmsg_type = type};
    memcpy(CMSG_DATA(item), value.data, value.size);
    message->msg_controllen += CMSG_SPACE(value.size);
}

static void control_add_source(struct msghdr *message, const address *local) {
    if (local->any.sa_family == AF_INET) {
        struct in_pktinfo source = {.ipi_spec_dst = local->v4.sin_addr};
        control_add(message, IPPROTO_IP, IP_PKTINFO, span_make(&source, sizeof source));
    } else if (local->any.sa_family == AF_INET6) {
        struct in6_pktinfo source = {.ipi6_addr = local->v6.sin6_addr};
        control_add(message, IPPROTO_IPV6, IPV6_PKTINFO, span_make(&source, sizeof source));
    }
}

/* Sends `count` of the burst's datagrams in one call. Returns 0 or an errno. */
static int transmit(const udp_socket *sock, const udp_burst *burst, size_t first, size_t count) {
    struct iovec parts[2 * UDP_BURST_DATAGRAMS];
    size_t part_count = 0;
    for (const span *datagram = &burst->datagrams[first], *end = datagram + count; datagram < end;
         datagram++) {
        if (burst->prefix.size > 0)
            parts[part_count++] = (struct iovec){(void *)burst->prefix.data, burst->prefix.size};
        struct iovec *last = part_count > 0 ? &parts[part_count - 1] : NULL;
        if (last && (const char *)last->iov_base + last->iov_len == datagram->data)
            last->iov_len += datagram->size;
        else
            parts[part_count++] = (struct iovec){(void *)datagram->data, datagram->size};
    }
    control_data control = {0};
    struct msghdr message = {.msg_name = (void *)&burst->ends.peer,
                             .msg_namelen = address_size(&burst->ends.peer),
                             .msg_iov = parts,
                             .msg_iovlen = part_count,
                             .msg_control = &control};
    if (address_is_wildcard(&sock->bound))
        control_add_source(&message, &burst->ends.local);
    uint16_t segment_size = (uint16_t)(burst->prefix.size + burst->datagrams[first].size);
    if (count > 1)
        control_add(&message, SOL_UDP, UDP_SEGMENT, span_make(&segment_size, sizeof segment_size));
    return sendmsg(sock->fd, &message, MSG_DONTWAIT) < 0 ? errno : 0;
}

/* Returns how many datagrams were sent or lost before the socket was full. */
static size_t burst_transmit(udp_socket *sock, const udp_burst *burst) {
    if (burst->count > 1 && sock->has_gso) {
        int error = transmit(sock, burst, 0, burst->count);
        if (error == 0 || error == EAGAIN)
            return error == 0 ? burst->count : 0;
        if (error == EIO) /* the device cannot compute checksums, which GSO needs */
            sock->has_gso = false;
    }
    for (size_t i = 0; i < burst->count; i++) {
        int error = transmit(sock, burst, i, 1);
        if (error == EAGAIN)
            return i;
        if (error != 0)
            metric_add_at(&unsent, error == EMSGSIZE ? SEND_TOO_LARGE : SEND_ERROR, 1);
    }
    return burst->count;
}

static bool watch_duplicate(watch *watched, int fd, loop_task *owner, bool is_for_output) {
    int duplicate = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    return duplicate >= 0 && (is_for_output ? watch_open(watched, duplicate, owner)
                                            : watch_open_input(watched, duplicate, owner));
}

static bool pause_timer_set(udp_socket *sock, uint64_t delay_us) {
    if (!sock->pause_timer.owner) {
        int fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
        if (fd < 0 || !watch_open_input(&sock->pause_timer, fd, &sock->resume))
            return false;
    }
    const struct itimerspec once = {.it_value.tv_nsec = (long)delay_us * 1000};
    return timerfd_settime(sock->pause_timer.fd, 0, &once, NULL) == 0;
}

/* While descriptors have run out, the timer goes on to drive the reading. */
static void pause_end(loop_task *resume) {
    udp_socket *sock = CONTAINER_OF(resume, udp_socket, resume);
    sock->is_paused = !sock->input.owner &&
                      !watch_duplicate(&sock->input, sock->fd, &sock->read, false) &&
                      pause_timer_set(sock, UDP_LONGEST_PAUSE_US);
    task_defer(&sock->read);
}

void udp_socket_pause_reading(udp_socket *sock, uint64_t most_us) {
    uint64_t pause_us = MIN(most_us, UDP_LONGEST_PAUSE_US);
    if (!sock->input.owner || pause_us < SHORTEST_PAUSE_US ||
        pause_us / LEAST_DATAGRAMS_PER_PAUSE < sock->arrival_gap_us ||
        !pause_timer_set(sock, pause_us))
        return;
    sock->is_paused = true;
    watch_close_shared(&sock->input);
}

static void backlog_add(udp_socket *sock, const udp_burst *burst, size_t first) {
    size_t size = 0;
    for (size_t i = first; i < burst->count; i++)
        size += burst->prefix.size + burst->datagrams[i].size;
    if (sock->backlog_bytes + sizeof(waiting_burst) + size > UDP_BACKLOG_BYTES ||
        (!sock->output.owner && !watch_duplicate(&sock->output, sock->fd, &sock->flush, true))) {
        metric_add_at(&unsent, SEND_BACKLOG_FULL, burst->count - first);
        return;
    }
    waiting_burst *waiting = memory_alloc(sizeof *waiting + size);
    *waiting = (waiting_burst){.ends = burst->ends,
                               .segment_size = burst->prefix.size + burst->datagrams[first].size,
                               .rest = span_make(waiting->bytes, size)};
    char *at = waiting->bytes;
    for (size_t i = first; i < burst->count; i++) {
        if (burst->prefix.size > 0)
            at = mempcpy(at, burst->prefix.data, burst->prefix.size);
        at = mempcpy(at, burst->datagrams[i].data, burst->datagrams[i].size);
    }
    list_push_back(&sock->backlog, &waiting->link);
    sock->backlog_bytes += sizeof *waiting + size;
}

static void backlog_remove(udp_socket *sock, waiting_burst *waiting) {
    sock->backlog_bytes -= (size_t)(waiting->rest.data + waiting->rest.size - (char *)waiting);
    list_remove(&waiting->link);
    free(waiting);
}

static void backlog_flush(loop_task *flush) {
    udp_socket *sock = CONTAINER_OF(flush, udp_socket, flush);
    LIST_EACH (link, &sock->backlog) {
        waiting_burst *waiting = CONTAINER_OF(link, waiting_burst, link);
        udp_burst burst = {.ends = waiting->ends};
        for (span rest = waiting->rest; rest.size > 0;
             rest = span_after(rest, waiting->segment_size))
            burst.datagrams[burst.count++] = span_first(rest, waiting->segment_size);
        size_t sent = burst_transmit(sock, &burst);
        if (sent < burst.count) {
            waiting->rest = span_after(waiting->rest, sent * waiting->segment_size);
            return;
        }
        backlog_remove(sock, waiting);
    }
    watch_close_shared(&sock->output);
    if (sock->unblocked)
        task_defer(sock->unblocked);
}

bool udp_burst_add(udp_burst *burst, span datagram) {
    size_t count = burst->count;
    if (count > 0) {
        size_t size = burst->datagrams[0].size;
        if (count == UDP_BURST_DATAGRAMS || datagram.size > size ||
            burst->datagrams[count - 1].size < size ||
            (count + 1) * (burst->prefix.size + size) > UDP_BURST_BYTES)
            return false;
    }
    burst->datagrams[burst->count++] = datagram;
    return true;
}

void udp_socket_send(udp_socket *sock, udp_burst *burst) {
    size_t sent = udp_socket_is_blocked(sock) ? 0 : burst_transmit(sock, burst);
    if (sent < burst->count)
        backlog_add(sock, burst, sent);
    burst->count = 0;
}

void udp_socket_send_one(udp_socket *sock, const udp_ends *ends, span prefix, span datagram) {
    udp_burst burst = {*ends, prefix, {datagram}, 1};
    udp_socket_send(sock, &burst);
}

void udp_socket_open(udp_socket *sock, event_loop *loop, int fd) {
    /* A kernel that lacks GSO would ignore the request for it, and send one large datagram. */
    *sock = (udp_socket){.fd = fd,
                         .bound = socket_local_address(fd),
                         .has_gso = set_option(fd, SOL_UDP, UDP_SEGMENT, 0)};
    list_init(&sock->backlog);
    task_init(&sock->read, loop, socket_read);
    task_init(&sock->resume, loop, pause_end);
    task_init(&sock->flush, loop, backlog_flush);
}

bool udp_socket_start_reading(udp_socket *sock, udp_buffers *buffers,
                              const udp_receiver *receiver) {
    sock->buffers = buffers;
    sock->receiver = receiver;
    return sock->input.owner || watch_duplicate(&sock->input, sock->fd, &sock->read, false);
}

void udp_socket_offer(udp_socket *sock) {
    sock->is_offered = true;
    offered_fd_add(&sock->offer, sock->fd, &sock->read);
}

void udp_socket_close(udp_socket *sock) {
    offered_fd_remove(&sock->offer);
    stop_reading(sock);
    task_cancel(&sock->read);
    watch_close_shared(&sock->output);
    task_cancel(&sock->flush);
    LIST_EACH (link, &sock->backlog)
        backlog_remove(sock, CONTAINER_OF(link, waiting_burst, link));
    close(sock->fd);
}
