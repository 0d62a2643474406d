#include "base/net/acceptor.h"

#include "base/core/memory.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <errno.h>
#include <sys/eventfd.h>
#include <unistd.h>

enum { ACCEPTS_PER_RUN = 32, RETRY_MS = 50, MOST_WAITING = 65536 };

METRIC_COUNTER(connections_shed, METRICS_COMMON, "tlsfarm_connections_shed_total",
               "Connections closed at once because no descriptor was free.");

static int spare_descriptor(void) {
    return eventfd(0, EFD_CLOEXEC);
}

/* Closes the spare descriptor to make room, then accepts one connection and closes it. */
static int acceptor_shed_one(acceptor *listener) {
    if (listener->spare_fd >= 0)
        close(listener->spare_fd);
    int fd = accept4(listener->socket.fd, NULL, NULL, SOCK_CLOEXEC);
    int error = fd < 0 ? errno : 0;
    if (fd >= 0) {
        close(fd);
        metric_add(&connections_shed, 1);
        log_limited(LOG_WARNING, "out of descriptors: closing new connections until some are free; "
                                 "raise the limit on open files (ulimit -n, LimitNOFILE)");
    }
    listener->spare_fd = spare_descriptor();
    return error;
}

/* False when there is no use in trying again at once. */
static bool acceptor_take_one(acceptor *listener) {
    if (listener->is_steered ? listener->is_paused : socket_turn_now() != TURN_OURS)
        return false;
    /* Another thread may have taken its number while it was given up. */
    if (listener->spare_fd < 0)
        listener->spare_fd = spare_descriptor();
    address raw = {0};
    socklen_t size = sizeof raw;
    int fd = accept4(listener->socket.fd, &raw.any, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0) {
        address peer = address_from_socket(&raw.any);
        listener->accepted(listener, fd, &peer);
        return true;
    }
    if (errno == EINVAL && socket_begin_listening(listener->socket.fd))
        return true;
    int error = errno == EMFILE || errno == ENFILE ? acceptor_shed_one(listener) : errno;
    if (error == 0 || error == ECONNABORTED || error == EINTR)
        return true;
    if (error != EAGAIN) {
        log_limited(LOG_WARNING, "cannot accept a connection: %s", strerror(error));
        timer_set(&listener->retry, RETRY_MS);
    }
    return false;
}

static void acceptor_run(loop_task *task) {
    acceptor *listener = CONTAINER_OF(task, acceptor, task);
    if (!listener->is_steered && socket_turn_now() == TURN_OVER) {
        acceptor_close(listener);
        return;
    }
    for (int i = 0; i < ACCEPTS_PER_RUN; i++)
        if (!acceptor_take_one(listener))
            return;
    task_defer(task);
}

static void acceptor_retry(loop_timer *retry) {
    task_defer(&CONTAINER_OF(retry, acceptor, retry)->task);
}

void acceptor_open(acceptor *listener, event_loop *loop, int listen_fd,
                   acceptor_function *accepted) {
    *listener = (acceptor){.accepted = accepted, .spare_fd = spare_descriptor()};
    task_init(&listener->task, loop, acceptor_run);
    timer_init(&listener->retry, loop, acceptor_retry);
    if (!watch_open(&listener->socket, listen_fd, &listener->task))
        memory_fail();
    offered_fd_add(&listener->offer, listen_fd, &listener->task);
}

void acceptor_steer(acceptor *listener, bool is_paused) {
    listener->is_steered = true;
    listener->is_paused = is_paused;
    task_defer(&listener->task);
}

void acceptor_take_waiting(acceptor *listener) {
    for (int i = 0; listener->accepted && i < MOST_WAITING; i++)
        if (!acceptor_take_one(listener))
            return;
}

void acceptor_close(acceptor *listener) {
    if (!listener->accepted)
        return;
    listener->accepted = NULL;
    offered_fd_remove(&listener->offer);
    watch_close_shared(&listener->socket);
    task_cancel(&listener->task);
    timer_stop(&listener->retry);
    if (listener->spare_fd >= 0)
        close(listener->spare_fd);
}
