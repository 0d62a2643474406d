#include "base/net/shared_fds.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

typedef struct file_identity {
    dev_t device;
    ino_t inode;
} file_identity;

typedef struct inherited_fd {
    int fd; /* -1 once closed */
    file_identity identity;
    bool is_activated, is_taken, is_taken_for_ipv4;
} inherited_fd;

static ARRAY_OF(inherited_fd) inherited;

static struct {
    pthread_mutex_t lock;
    list entries;
    _Atomic socket_turn turn;
} offered = {.lock = PTHREAD_MUTEX_INITIALIZER, .entries = {&offered.entries, &offered.entries}};

#define EACH_INHERITED(one)                                                                        \
    for (inherited_fd * (one) = inherited.items;                                                   \
         (one) && (one) < inherited.items + inherited.count; (one)++)

static file_identity identity_of(int fd) {
    struct stat facts = {0};
    fstat(fd, &facts);
    return (file_identity){facts.st_dev, facts.st_ino};
}

static bool identity_equal(file_identity a, file_identity b) {
    return a.device == b.device && a.inode == b.inode;
}

/* -1 if it is no socket, or has no such option. */
static int option_of(int fd, int level, int name) {
    int value;
    socklen_t size = sizeof value;
    return getsockopt(fd, level, name, &value, &size) == 0 ? value : -1;
}

/* A predecessor's stream socket may be only bound so far; see socket_begin_listening. One from
 * systemd that does not listen is a connection. */
static bool takes_clients(const inherited_fd *one, int type) {
    return one->fd >= 0 && option_of(one->fd, SOL_SOCKET, SO_TYPE) == type &&
           (type == SOCK_DGRAM || !one->is_activated ||
            option_of(one->fd, SOL_SOCKET, SO_ACCEPTCONN) == 1);
}

static address address_of(int fd) {
    address raw = {0};
    socklen_t size = sizeof raw;
    getsockname(fd, &raw.any, &size);
    return address_from_socket(&raw.any);
}

static int take(const inherited_fd *one, bool *is_taken) {
    *is_taken = true;
    return fcntl(one->fd, F_DUPFD_CLOEXEC, 3);
}

void inherited_fd_add(int fd, bool is_activated) {
    fcntl(fd, F_SETFD, FD_CLOEXEC);
    if (is_activated)
        fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK);
    ARRAY_APPEND(
        inherited,
        (inherited_fd){.fd = fd, .identity = identity_of(fd), .is_activated = is_activated});
}

static bool covers_ipv4_wildcard(int fd, const address *own, const address *wanted) {
    return wanted->any.sa_family == AF_INET && address_is_wildcard(wanted) &&
           address_is_wildcard(own) && address_port(own) == address_port(wanted) &&
           option_of(fd, IPPROTO_IPV6, IPV6_V6ONLY) == 0;
}

int inherited_socket_take(int type, const address *at) {
    EACH_INHERITED(one) {
        if (!takes_clients(one, type))
            continue;
        address own = address_of(one->fd);
        if (!one->is_taken && address_equal(&own, at))
            return take(one, &one->is_taken);
        if (!one->is_taken_for_ipv4 && covers_ipv4_wildcard(one->fd, &own, at))
            return take(one, &one->is_taken_for_ipv4);
    }
    return -1;
}

int inherited_unix_socket_take(const char *path) {
    EACH_INHERITED(one) {
        struct sockaddr_un own = {0};
        socklen_t size = sizeof own - 1;
        if (takes_clients(one, SOCK_STREAM) &&
            getsockname(one->fd, (struct sockaddr *)&own, &size) == 0 &&
            own.sun_family == AF_UNIX && strcmp(own.sun_path, path) == 0 && access(path, F_OK) == 0)
            return take(one, &one->is_taken);
    }
    return -1;
}

uint64_t socket_identity(int fd) {
    return identity_of(fd).inode;
}

int inherited_socket_take_by_identity(uint64_t identity) {
    EACH_INHERITED(one) {
        if (one->fd >= 0 && one->identity.inode == identity &&
            option_of(one->fd, SOL_SOCKET, SO_TYPE) >= 0)
            return take(one, &one->is_taken);
    }
    return -1;
}

int inherited_file_take(const char *path) {
    struct stat facts;
    if (inherited.count == 0 || stat(path, &facts) != 0)
        return -1;
    EACH_INHERITED(one) {
        if (one->fd >= 0 &&
            identity_equal(one->identity, (file_identity){facts.st_dev, facts.st_ino}))
            return take(one, &one->is_taken);
    }
    return -1;
}

bool inherited_sockets_share_port(int type, uint16_t port) {
    bool has_any = false;
    EACH_INHERITED(one) {
        if (!takes_clients(one, type))
            continue;
        address own = address_of(one->fd);
        if (address_port(&own) == port)
            has_any |= setsockopt(one->fd, SOL_SOCKET, SO_REUSEPORT, &(int){1}, sizeof(int)) == 0;
    }
    return has_any;
}

void inherited_fds_close(void) {
    EACH_INHERITED(one) {
        if (one->fd < 0)
            continue;
        address own = address_of(one->fd);
        if (one->is_activated && !one->is_taken && !one->is_taken_for_ipv4)
            log_warning("nobody will answer on systemd's socket for %s: the config does not listen "
                        "there",
                        address_port(&own) ? address_format(&own).text : "a path");
        close(one->fd);
        one->fd = -1;
    }
}

bool socket_is_activated(int fd) {
    file_identity identity = identity_of(fd);
    EACH_INHERITED(one) {
        if (one->is_activated && identity_equal(one->identity, identity))
            return true;
    }
    return false;
}

socket_turn socket_turn_now(void) {
    return offered.turn;
}

/* The number stays in use, so its owner can close it as ever. */
static void let_lock_go(int fd) {
    int nothing = open("/dev/null", O_RDONLY | O_CLOEXEC);
    if (nothing >= 0) {
        dup3(nothing, fd, O_CLOEXEC);
        close(nothing);
    }
}

void socket_turn_set(socket_turn turn) {
    pthread_mutex_lock(&offered.lock);
    offered.turn = turn;
    LIST_EACH (link, &offered.entries) {
        const offered_fd *entry = CONTAINER_OF(link, offered_fd, link);
        if (entry->turn_changed)
            task_post(entry->turn_changed);
        if (entry->is_lock && turn == TURN_OVER)
            let_lock_go(entry->fd);
    }
    pthread_mutex_unlock(&offered.lock);
}

static void offer(offered_fd *entry) {
    pthread_mutex_lock(&offered.lock);
    list_push_back(&offered.entries, &entry->link);
    pthread_mutex_unlock(&offered.lock);
}

void offered_fd_add(offered_fd *entry, int fd, loop_task *turn_changed) {
    *entry = (offered_fd){.fd = fd, .turn_changed = turn_changed};
    offer(entry);
}

void offered_lock_add(offered_fd *entry, int fd) {
    *entry = (offered_fd){.fd = fd, .is_lock = true};
    offer(entry);
}

void offered_fd_remove(offered_fd *entry) {
    pthread_mutex_lock(&offered.lock);
    list_remove(&entry->link);
    pthread_mutex_unlock(&offered.lock);
}

void offered_fds_visit(void (*visit)(void *context, int fd), void *context) {
    ARRAY_OF(file_identity) seen = {0};
    pthread_mutex_lock(&offered.lock);
    LIST_EACH (link, &offered.entries) {
        int fd = CONTAINER_OF(link, offered_fd, link)->fd;
        file_identity identity = identity_of(fd);
        size_t i = 0;
        while (i < seen.count && !identity_equal(seen.items[i], identity))
            i++;
        if (i < seen.count)
            continue;
        ARRAY_APPEND(seen, identity);
        visit(context, fd);
    }
    pthread_mutex_unlock(&offered.lock);
    free(seen.items);
}
