#include "base/net/process_socket.h"

#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum { BACKLOG = 64 };

static socklen_t name_socket(struct sockaddr_un *name, pid_t pid) {
    *name = (struct sockaddr_un){.sun_family = AF_UNIX};
    int size = snprintf(name->sun_path + 1, sizeof name->sun_path - 1, "tlsfarm/%d", (int)pid);
    return (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + (size_t)size);
}

static int open_socket(void) {
    return socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
}

static bool read_peer(int fd, struct ucred *peer) {
    socklen_t size = sizeof *peer;
    return getsockopt(fd, SOL_SOCKET, SO_PEERCRED, peer, &size) == 0;
}

static int give_up(int fd) {
    if (fd >= 0)
        close(fd);
    return -1;
}

int process_socket_listen(fault *why) {
    struct sockaddr_un name;
    socklen_t size = name_socket(&name, getpid());
    int fd = open_socket();
    if (fd >= 0 && bind(fd, (struct sockaddr *)&name, size) == 0 && listen(fd, BACKLOG) == 0)
        return fd;
    fault_set_errno(why, "cannot listen on @%s", name.sun_path + 1);
    return give_up(fd);
}

int process_socket_connect(pid_t pid, fault *why) {
    struct sockaddr_un name;
    socklen_t size = name_socket(&name, pid);
    struct ucred peer;
    int fd = open_socket();
    if (fd < 0 || connect(fd, (struct sockaddr *)&name, size) != 0 || !read_peer(fd, &peer))
        fault_set_errno(why, "cannot reach process %d, which must be a node newer than 0.1",
                        (int)pid);
    else if (peer.pid != pid)
        fault_set(why, "the socket of process %d is held by another process", (int)pid);
    else
        return fd;
    return give_up(fd);
}

bool process_socket_peer_may_signal(int fd) {
    struct ucred peer;
    return read_peer(fd, &peer) && (peer.uid == 0 || peer.uid == geteuid());
}
