#include "base/net/socket.h"

#include "base/core/memory.h"
#include "base/net/shared_fds.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

/* The kernel lowers it to net.core.somaxconn. */
enum { BACKLOG = 65535 };

/* NATs and load balancers forget a quiet connection, some after only four minutes. The kernel's own
 * wait before the first probe is two hours. */
static const int KEEP_ALIVE_IDLE_S = 60;

static void switch_on(int fd, int level, int name) {
    int on = 1;
    setsockopt(fd, level, name, &on, sizeof on);
}

/* Returns -1 and keeps errno. */
static int give_up(int fd) {
    int error = errno;
    if (fd >= 0)
        close(fd);
    errno = error;
    return -1;
}

/* Accepted sockets inherit these options from their listener. */
static int with_tcp_options(int fd) {
    if (fd < 0)
        return fd;
    switch_on(fd, IPPROTO_TCP, TCP_NODELAY);
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &KEEP_ALIVE_IDLE_S, sizeof KEEP_ALIVE_IDLE_S);
    switch_on(fd, SOL_SOCKET, SO_KEEPALIVE);
    return fd;
}

static int stream_socket(int family) {
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    return family == AF_UNIX ? fd : with_tcp_options(fd);
}

static int bound_socket(const address *at, bool shared) {
    int fd = stream_socket(at->any.sa_family);
    if (fd < 0)
        return -1;
    switch_on(fd, SOL_SOCKET, SO_REUSEADDR);
    if (shared)
        switch_on(fd, SOL_SOCKET, SO_REUSEPORT);
    if (at->any.sa_family == AF_INET6)
        switch_on(fd, IPPROTO_IPV6, IPV6_V6ONLY);
    return bind(fd, &at->any, address_size(at)) == 0 ? fd : give_up(fd);
}

static bool cannot_listen(const address *at, fault *why) {
    return fault_set(why, "cannot listen on %s: %s%s", address_format(at).text, strerror(errno),
                     errno == EACCES ? " (a port below 1024 needs CAP_NET_BIND_SERVICE)" : "");
}

bool socket_begin_listening(int fd) {
    return listen(fd, BACKLOG) == 0;
}

static int listening_socket(const address *at, bool shared, fault *why) {
    int fd = bound_socket(at, shared);
    if (fd >= 0 && socket_begin_listening(fd))
        return fd;
    cannot_listen(at, why);
    return give_up(fd);
}

static int inherited_listener(const address *at) {
    return with_tcp_options(inherited_socket_take(SOCK_STREAM, at));
}

/* It starts without SO_REUSEPORT, so that it conflicts with any other process's listener, except
 * with those of the process that this one replaces. */
int socket_listen(const address *at, fault *why) {
    int fd = inherited_listener(at);
    if (fd >= 0)
        return fd;
    return listening_socket(at, inherited_sockets_share_port(SOCK_STREAM, address_port(at)), why);
}

/* Where no more can be bound, as after privileges were dropped, workers share one that is there. */
static int further_listener(const address *at, const socket_group *group, size_t inherited_count,
                            fault *why) {
    int fd = -1;
    if (!socket_is_activated(group->items[0])) {
        switch_on(group->items[0], SOL_SOCKET, SO_REUSEPORT);
        /* A successor may still fail, and would take with it the clients that the kernel had queued
         * on its own sockets. */
        bool must_wait = inherited_count > 0 && socket_turn_now() == TURN_NOT_YET;
        fd = must_wait ? bound_socket(at, true) : listening_socket(at, true, why);
    }
    if (fd >= 0 || inherited_count == 0)
        return fd;
    fd = fcntl(group->items[group->count % inherited_count], F_DUPFD_CLOEXEC, 3);
    if (fd < 0)
        cannot_listen(at, why);
    return fd;
}

static void group_add(socket_group *group, int fd) {
    ARRAY_APPEND(*group, fd);
}

bool socket_listen_shared(const address *at, size_t least, socket_group *group, fault *why) {
    *group = (socket_group){0};
    for (int fd; (fd = inherited_listener(at)) >= 0;)
        group_add(group, fd);
    for (size_t inherited_count = group->count; group->count < least;) {
        int fd = group->count == 0 ? socket_listen(at, why)
                                   : further_listener(at, group, inherited_count, why);
        if (fd < 0) {
            socket_group_close(group);
            return false;
        }
        group_add(group, fd);
    }
    return true;
}

void socket_group_close(socket_group *group) {
    while (group->count > 0)
        close(group->items[--group->count]);
    free(group->items);
    group->items = NULL;
}

static bool unix_address(struct sockaddr_un *at, const char *path) {
    *at = (struct sockaddr_un){.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof at->sun_path) {
        errno = ENAMETOOLONG;
        return false;
    }
    memcpy(at->sun_path, path, strlen(path));
    return true;
}

static void remove_abandoned_socket(const char *path) {
    struct stat status;
    if (lstat(path, &status) != 0 || !S_ISSOCK(status.st_mode))
        return;
    int fd = socket_connect_unix(path);
    if (fd >= 0)
        close(fd);
    else if (errno == ECONNREFUSED)
        unlink(path);
}

int socket_listen_unix(const char *path, fault *why) {
    int inherited_fd = inherited_unix_socket_take(path);
    if (inherited_fd >= 0)
        return inherited_fd;
    remove_abandoned_socket(path);
    struct sockaddr_un at;
    int fd = unix_address(&at, path) ? stream_socket(AF_UNIX) : -1;
    /* Nobody can connect before listen(), by when the mode is set. */
    if (fd >= 0 && bind(fd, (struct sockaddr *)&at, sizeof at) == 0 && chmod(path, 0600) == 0 &&
        listen(fd, BACKLOG) == 0)
        return fd;
    fault_set_errno(why, "cannot listen on unix:%s", path);
    return give_up(fd);
}

static int connecting_socket(const struct sockaddr *to, socklen_t size) {
    int fd = stream_socket(to->sa_family);
    return fd >= 0 && (connect(fd, to, size) == 0 || errno == EINPROGRESS) ? fd : give_up(fd);
}

int socket_connect(const address *to) {
    return connecting_socket(&to->any, address_size(to));
}

int socket_connect_unix(const char *path) {
    struct sockaddr_un to;
    return unix_address(&to, path) ? connecting_socket((struct sockaddr *)&to, sizeof to) : -1;
}

int socket_error(int fd) {
    int error = 0;
    socklen_t size = sizeof error;
    return getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) == 0 ? error : errno;
}

address socket_local_address(int fd) {
    address raw = {0};
    socklen_t size = sizeof raw;
    getsockname(fd, &raw.any, &size);
    return address_from_socket(&raw.any);
}

uint64_t socket_stalled_ms(int fd) {
    struct tcp_info facts;
    socklen_t size = sizeof facts;
    if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &facts, &size) != 0)
        return UINT64_MAX;
    /* A peer that does not read acknowledges probes, and one that is gone gets retransmissions. */
    return MAX(facts.tcpi_last_data_sent, facts.tcpi_last_ack_recv);
}

void socket_reset_on_close(int fd) {
    struct linger at_once = {.l_onoff = 1, .l_linger = 0};
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
}
