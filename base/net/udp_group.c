#include "base/net/udp_group.h"

#include "base/core/memory.h"
#include "base/net/socket.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

static void group_add(udp_group *group, int fd) {
    group->fds = memory_resize(group->fds, group->count + 1, sizeof(int));
    group->fds[group->count++] = fd;
}

/* In the order by which the kernel numbers them, which a successor must keep. */
static void group_offer(udp_group *group) {
    group->offers = memory_zeroed(group->count, sizeof(offered_fd));
    for (size_t i = 0; i < group->count; i++)
        offered_fd_add(&group->offers[i], group->fds[i], NULL);
}

void udp_group_inherit(udp_group *group, const address *at) {
    for (int fd; (fd = inherited_socket_take(SOCK_DGRAM, at)) >= 0;) {
        udp_prepare(fd); /* one from systemd has no options yet */
        group_add(group, fd);
    }
}

bool udp_group_listen(udp_group *group, const address *at, size_t workers, fault *why) {
    *group = (udp_group){.at = *at};
    udp_group_inherit(group, at);
    if (group->count == 0) {
        group->fds = memory_zeroed(workers, sizeof(int));
        if (!udp_bind_shared(at, group->fds, workers, why)) {
            int error = errno;
            udp_group_close(group);
            errno = error;
            return false;
        }
        group->count = workers;
        group->at = socket_local_address(group->fds[0]);
    }
    group_offer(group);
    return true;
}

bool udp_group_fill(udp_group *group, sa_family_t family, size_t workers, fault *why) {
    address any = udp_any_address(family);
    while (group->count < workers) {
        int fd;
        if (!udp_bind_shared(&any, &fd, 1, why))
            return false;
        group_add(group, fd);
    }
    group_offer(group);
    return true;
}

void udp_group_close(udp_group *group) {
    for (size_t i = 0; group->offers && i < group->count; i++)
        offered_fd_remove(&group->offers[i]);
    free(group->offers);
    for (size_t i = 0; i < group->count; i++)
        close(group->fds[i]);
    free(group->fds);
    *group = (udp_group){0};
}

bool udp_address_covers(const address *at, const address *local) {
    return address_equal(at, local) ||
           (address_is_wildcard(at) && at->any.sa_family == local->any.sa_family &&
            address_port(at) == address_port(local));
}

bool udp_share_open(udp_share *share, const udp_group *group, size_t worker, size_t workers,
                    event_loop *loop, void *context) {
    *share = (udp_share){0};
    if (group->count == 0)
        return true;
    share->is_borrowed = worker >= group->count;
    size_t count = share->is_borrowed ? 1 : (group->count - worker - 1) / workers + 1;
    share->sockets = memory_zeroed(count, sizeof(udp_socket));
    for (size_t i = 0; i < count; i++) {
        int fd = fcntl(group->fds[(worker + i * workers) % group->count], F_DUPFD_CLOEXEC, 0);
        if (fd < 0) {
            udp_share_close(share);
            return false;
        }
        udp_socket_open(&share->sockets[share->count++], loop, fd);
        share->sockets[i].context = context;
        udp_socket_offer(&share->sockets[i]);
    }
    return true;
}

bool udp_share_start_reading(udp_share *share, udp_buffers *buffers, const udp_receiver *receiver) {
    for (size_t i = 0; i < share->count && !share->is_borrowed; i++)
        if (!udp_socket_start_reading(&share->sockets[i], buffers, receiver))
            return false;
    return true;
}

void udp_share_close(udp_share *share) {
    for (size_t i = 0; i < share->count; i++)
        udp_socket_close(&share->sockets[i]);
    free(share->sockets);
    *share = (udp_share){0};
}
