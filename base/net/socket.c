#include "base/net/socket.h"

#include <errno.h>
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
static int stream_socket(int family) {
    int fd = socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0 || family == AF_UNIX)
        return fd;
    switch_on(fd, IPPROTO_TCP, TCP_NODELAY);
    setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &KEEP_ALIVE_IDLE_S, sizeof KEEP_ALIVE_IDLE_S);
    switch_on(fd, SOL_SOCKET, SO_KEEPALIVE);
    return fd;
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

static int listening_socket(const address *at, bool shared, fault *why) {
    int fd = bound_socket(at, shared);
    if (fd >= 0 && listen(fd, BACKLOG) == 0)
        return fd;
    cannot_listen(at, why);
    return give_up(fd);
}

int socket_listen(const address *at, fault *why) {
    return listening_socket(at, false, why);
}

bool socket_listen_shared(const address *at, int *fds, size_t count, fault *why) {
    /* The first listener starts without SO_REUSEPORT, so it conflicts with any other process's.
     * Only once it has the port does it let its siblings in. */
    for (size_t i = 0; i < count; i++) {
        fds[i] = listening_socket(at, i > 0, why);
        if (fds[i] < 0) {
            while (i > 0)
                close(fds[--i]);
            return false;
        }
        if (i == 0 && count > 1)
            switch_on(fds[0], SOL_SOCKET, SO_REUSEPORT);
    }
    return true;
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
