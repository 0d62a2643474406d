#include "communicator/udp.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/net/shared_fds.h"
#include "base/telemetry/log.h"
#include "communicator/udp_queue.h"

#include <ifaddrs.h>
#include <limits.h>
#include <net/if.h>
#include <stdalign.h>
#include <sys/time.h>
#include <unistd.h>

enum {
    BATCH_MAX = 64,
    SLOT_SIZE = DATAGRAM_SIZE_MAX + 1, /* so that a longer one shows as too long */
    SEND_BUFFER_BYTES = 1024 * 1024,
};

typedef struct incoming {
    struct mmsghdr headers[BATCH_MAX];
    struct iovec pieces[BATCH_MAX];
    address peers[BATCH_MAX];
    alignas(struct cmsghdr) char stamps[BATCH_MAX][CMSG_SPACE(sizeof(struct timeval))];
    char slots[BATCH_MAX][SLOT_SIZE];
} incoming;

struct udp_port {
    watch own, group;
    offered_fd offer; /* of `own`; a successor joins the group for itself */
    int receive_buffer_bytes;
    incoming in;
    udp_queue out;
    uint64_t drained_ms; /* when both sockets were last empty */
};

static void prepare_to_receive(incoming *in, size_t place) {
    in->pieces[place] = (struct iovec){in->slots[place], SLOT_SIZE};
    in->headers[place].msg_hdr = (struct msghdr){.msg_name = &in->peers[place],
                                                 .msg_namelen = sizeof(address),
                                                 .msg_iov = &in->pieces[place],
                                                 .msg_iovlen = 1,
                                                 .msg_control = in->stamps[place],
                                                 .msg_controllen = sizeof in->stamps[place]};
}

/* Opening. */

static bool set_option(int fd, int level, int name, int value) {
    return setsockopt(fd, level, name, &value, sizeof value) == 0;
}

static bool is_v6(const address *at) {
    return at->any.sa_family == AF_INET6;
}

static int granted_bytes(int fd, int name) {
    int doubled = 0; /* socket(7): Linux reports twice what it granted */
    socklen_t size = sizeof doubled;
    getsockopt(fd, SOL_SOCKET, name, &doubled, &size);
    return doubled / 2;
}

/* The forced form passes the system's limits, for a process that has the privilege. Without that,
 * asking again could shrink a buffer that a predecessor was granted. */
static void size_buffer(int fd, int forced_name, int name, int bytes) {
    if (!set_option(fd, SOL_SOCKET, forced_name, bytes) && granted_bytes(fd, name) != bytes)
        set_option(fd, SOL_SOCKET, name, bytes);
}

static void prepare_socket(const udp_port *port, int fd, const address *at) {
    size_buffer(fd, SO_RCVBUFFORCE, SO_RCVBUF, port->receive_buffer_bytes);
    size_buffer(fd, SO_SNDBUFFORCE, SO_SNDBUF, SEND_BUFFER_BYTES);
    set_option(fd, SOL_SOCKET, SO_TIMESTAMP, 1);
    /* Linux would hand us every group that any socket on the host has joined, on any interface. */
    if (is_v6(at))
        set_option(fd, IPPROTO_IPV6, IPV6_MULTICAST_ALL, 0);
    else
        set_option(fd, IPPROTO_IP, IP_MULTICAST_ALL, 0);
}

static bool open_socket(const udp_port *port, watch *watched, const address *at, loop_task *owner) {
    int fd = socket(at->any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || !watch_open_input(watched, fd, owner))
        return false;
    prepare_socket(port, fd, at);
    return !is_v6(at) || set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1);
}

static void check_receive_buffer(int fd, int asked) {
    int granted = granted_bytes(fd, SO_RCVBUF);
    if (granted < asked)
        log_warning("farm: the kernel granted a receive buffer of %d bytes, not %d, so bursts may "
                    "need repairs; raise it with `sysctl -w net.core.rmem_max=%d`",
                    granted, asked, asked);
}

/* 0 if no interface has exactly this address. */
static unsigned interface_of(const address *own) {
    struct ifaddrs *all;
    unsigned index = is_v6(own) ? own->v6.sin6_scope_id : 0;
    if (getifaddrs(&all) != 0)
        return index;
    for (const struct ifaddrs *each = all; each && index == 0; each = each->ifa_next) {
        address at = each->ifa_addr ? address_from_socket(each->ifa_addr) : (address){0};
        if (at.any.sa_family == own->any.sa_family &&
            span_equal(address_host_bytes(&at), address_host_bytes(own)))
            index = if_nametoindex(each->ifa_name);
    }
    freeifaddrs(all);
    return index;
}

static bool join_v4(udp_port *port, const address *own, const address *group) {
    struct ip_mreqn request = {.imr_multiaddr = group->v4.sin_addr,
                               .imr_address = own->v4.sin_addr};
    return bind(port->group.fd, &group->any, address_size(group)) == 0 &&
           setsockopt(port->group.fd, IPPROTO_IP, IP_ADD_MEMBERSHIP, &request, sizeof request) ==
               0 &&
           setsockopt(port->own.fd, IPPROTO_IP, IP_MULTICAST_IF, &request, sizeof request) == 0;
}

static bool join_v6(udp_port *port, const address *own, const address *group) {
    unsigned index = interface_of(own);
    struct ipv6_mreq request = {group->v6.sin6_addr, index};
    address bound = *group;
    bound.v6.sin6_scope_id = index;
    /* IPv6 matches a membership by group alone, so the socket is tied to the interface as well. */
    if (index != 0)
        set_option(port->group.fd, SOL_SOCKET, SO_BINDTOIFINDEX, (int)index);
    return bind(port->group.fd, &bound.any, address_size(&bound)) == 0 &&
           setsockopt(port->group.fd, IPPROTO_IPV6, IPV6_JOIN_GROUP, &request, sizeof request) ==
               0 &&
           set_option(port->own.fd, IPPROTO_IPV6, IPV6_MULTICAST_IF, (int)index);
}

static bool open_group(udp_port *port, const address *own, const address *group, loop_task *owner,
                       fault *why) {
    if (group->any.sa_family != own->any.sa_family)
        return fault_set(why, "farm.multicast and farm.listen must both be IPv4 or both IPv6");
    if (open_socket(port, &port->group, group, owner) &&
        set_option(port->group.fd, SOL_SOCKET, SO_REUSEADDR, 1) &&
        (is_v6(own) ? join_v6(port, own, group) : join_v4(port, own, group)))
        return true;
    return fault_set_errno(why, "cannot join the multicast group %s on the interface of %s",
                           address_format(group).text, address_format_host(own).text);
}

static bool open_own(udp_port *port, const address *own, loop_task *owner, fault *why) {
    int fd = inherited_socket_take(SOCK_DGRAM, own);
    bool is_bound = fd >= 0 ? watch_open_input(&port->own, fd, owner)
                            : open_socket(port, &port->own, own, owner) &&
                                  bind(port->own.fd, &own->any, address_size(own)) == 0;
    if (!is_bound)
        return fault_set_errno(why, "cannot listen on %s (UDP)", address_format(own).text);
    if (fd >= 0)
        prepare_socket(port, fd, own);
    offered_fd_add(&port->offer, port->own.fd, NULL);
    return true;
}

udp_port *udp_open(const address *own, const address *group, size_t receive_buffer_bytes,
                   loop_task *owner, fault *why) {
    udp_port *port = NEW(udp_port);
    port->drained_ms = clock_monotonic_ms();
    port->receive_buffer_bytes = (int)MIN(receive_buffer_bytes, INT_MAX / 2);
    for (size_t i = 0; i < BATCH_MAX; i++)
        prepare_to_receive(&port->in, i);
    if (!open_own(port, own, owner, why) ||
        (address_is_multicast(group) && !open_group(port, own, group, owner, why))) {
        udp_close(port);
        return NULL;
    }
    check_receive_buffer(port->own.fd, port->receive_buffer_bytes);
    udp_queue_init(&port->out, port->own.fd);
    return port;
}

void udp_close(udp_port *port) {
    offered_fd_remove(&port->offer);
    watch_close_shared(&port->own);
    watch_close(&port->group);
    free(port);
}

/* Sending and receiving. */

void udp_send(udp_port *port, const address *to, span datagram) {
    udp_queue_add(&port->out, to, datagram, loop_now_ms(port->own.owner->loop));
}

void udp_flush(udp_port *port) {
    udp_queue_flush(&port->out);
}

/* The kernel's stamp is wall time, which may jump; `most_ms` bounds the harm. */
static uint64_t waited_ms(const struct msghdr *header, uint64_t wall_ms, uint64_t most_ms) {
    const struct cmsghdr *stamp = CMSG_FIRSTHDR(header);
    struct timeval received;
    if (!stamp || stamp->cmsg_level != SOL_SOCKET || stamp->cmsg_type != SCM_TIMESTAMP)
        return 0;
    memcpy(&received, CMSG_DATA(stamp), sizeof received);
    uint64_t came_ms = (uint64_t)received.tv_sec * 1000 + (uint64_t)received.tv_usec / 1000;
    return wall_ms > came_ms ? MIN(wall_ms - came_ms, most_ms) : 0;
}

static bool receive_batch(udp_port *port, watch *socket, uint64_t now_ms, udp_receiver *receive,
                          void *context) {
    if (!socket->readable)
        return false;
    incoming *in = &port->in;
    int count = recvmmsg(socket->fd, in->headers, BATCH_MAX, 0, NULL);
    uint64_t wall_ms = clock_wall_ms();
    /* A short batch has emptied the queue, and the next datagram wakes us again. */
    socket->readable = count == BATCH_MAX;
    for (size_t i = 0; count > 0 && i < (size_t)count; i++) {
        arrival received = {&in->peers[i], span_make(in->slots[i], in->headers[i].msg_len),
                            waited_ms(&in->headers[i].msg_hdr, wall_ms, now_ms - port->drained_ms)};
        receive(context, &received, now_ms);
        prepare_to_receive(in, i);
    }
    return socket->readable;
}

bool udp_receive(udp_port *port, uint64_t now_ms, udp_receiver *receive, void *context) {
    bool had_any = port->group.readable || port->own.readable;
    bool more = receive_batch(port, &port->group, now_ms, receive, context);
    more |= receive_batch(port, &port->own, now_ms, receive, context);
    if (had_any && !more)
        port->drained_ms = now_ms;
    return more;
}
