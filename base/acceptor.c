#include "base/acceptor.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/metrics.h"

#include <errno.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum { ACCEPTS_PER_RUN = 32, RETRY_MS = 50, MOST_WAITING = 65536 };

METRIC_COUNTER(connections_shed, METRICS_COMMON, "tlsfarm_connections_shed_total",
               "Connections closed at once because no descriptor was free.");

static int spare_descriptor(void) {
    return eventfd(0, EFD_CLOEXEC);
}

/* Gives up the spare descriptor for as long as it takes to close the first who waits. */
static int acceptor_shed_one(acceptor *door) {
    if (door->spare_fd >= 0)
        close(door->spare_fd);
    int fd = accept4(door->socket.fd, NULL, NULL, SOCK_CLOEXEC);
    int error = fd < 0 ? errno : 0;
    if (fd >= 0) {
        close(fd);
        metric_add(&connections_shed, 1);
        log_limited(LOG_WARNING, "out of descriptors: closing new connections until some are free; "
                                 "raise the limit on open files (ulimit -n, LimitNOFILE)");
    }
    door->spare_fd = spare_descriptor();
    return error;
}

/* False when there is no use in trying again at once. */
static bool acceptor_take_one(acceptor *door) {
    /* Another thread may have taken its number while it was given up. */
    if (door->spare_fd < 0)
        door->spare_fd = spare_descriptor();
    address raw = {0};
    socklen_t size = sizeof raw;
    int fd = accept4(door->socket.fd, &raw.any, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0) {
        address peer = address_from_socket(&raw.any);
        door->accepted(door, fd, &peer);
        return true;
    }
    int error = errno == EMFILE || errno == ENFILE ? acceptor_shed_one(door) : errno;
    if (error == 0 || error == ECONNABORTED || error == EINTR)
        return true;
    if (error != EAGAIN) {
        log_limited(LOG_WARNING, "cannot accept a connection: %s", strerror(error));
        timer_set(&door->retry, RETRY_MS);
    }
    return false;
}

static void acceptor_run(task *work) {
    acceptor *door = CONTAINER_OF(work, acceptor, work);
    for (int i = 0; i < ACCEPTS_PER_RUN; i++)
        if (!acceptor_take_one(door))
            return;
    task_defer(work);
}

static void acceptor_retry(timer *retry) {
    task_defer(&CONTAINER_OF(retry, acceptor, retry)->work);
}

void acceptor_open(acceptor *door, loop *events, int listen_fd, acceptor_function *accepted) {
    *door = (acceptor){.accepted = accepted, .spare_fd = spare_descriptor()};
    task_init(&door->work, events, acceptor_run);
    timer_init(&door->retry, events, acceptor_retry);
    if (!watch_open(&door->socket, listen_fd, &door->work))
        memory_fail();
}

void acceptor_take_waiting(acceptor *door) {
    for (int i = 0; door->accepted && i < MOST_WAITING; i++)
        if (!acceptor_take_one(door))
            return;
}

void acceptor_close(acceptor *door) {
    if (!door->accepted)
        return;
    door->accepted = NULL;
    watch_close_shared(&door->socket);
    task_cancel(&door->work);
    timer_stop(&door->retry);
    if (door->spare_fd >= 0)
        close(door->spare_fd);
}
