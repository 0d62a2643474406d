#include "base/runtime/systemd.h"

#include "base/net/shared_fds.h"

#include <fcntl.h>
#include <stdlib.h>
#include <sys/un.h>
#include <unistd.h>

enum { FIRST_SOCKET_FD = 3, SOCKETS_MAX = 4096 };

static uint64_t take_number(const char *variable) {
    const char *text = getenv(variable);
    uint64_t number;
    bool is_set = text && span_to_u64(span_of(text), &number);
    unsetenv(variable);
    return is_set ? number : 0;
}

void systemd_inherit_sockets(void) {
    uint64_t pid = take_number("LISTEN_PID"), count = take_number("LISTEN_FDS");
    unsetenv("LISTEN_FDNAMES");
    for (int i = 0; pid == (uint64_t)getpid() && i < (int)MIN(count, SOCKETS_MAX); i++)
        if (fcntl(FIRST_SOCKET_FD + i, F_GETFD) == 0) /* our own are close-on-exec */
            inherited_fd_add(FIRST_SOCKET_FD + i, true);
}

bool systemd_is_listening(void) {
    return getenv("NOTIFY_SOCKET") != NULL;
}

void systemd_notify(const char *state) {
    const char *path = getenv("NOTIFY_SOCKET");
    struct sockaddr_un to = {.sun_family = AF_UNIX};
    size_t size = path ? strlen(path) : 0;
    if (size == 0 || size >= sizeof to.sun_path)
        return;
    memcpy(to.sun_path, path, size);
    if (path[0] == '@')
        to.sun_path[0] = '\0';
    int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return;
    sendto(fd, state, strlen(state), MSG_NOSIGNAL, (struct sockaddr *)&to,
           (socklen_t)(offsetof(struct sockaddr_un, sun_path) + size));
    close(fd);
}
