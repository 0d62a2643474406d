#include "cli/testbed/gateway.h"

#include "base/core/memory.h"
#include "base/net/acceptor.h"
#include "base/net/buffered_socket.h"
#include "base/net/socket.h"

#include <sys/prctl.h>
#include <unistd.h>

enum { CHUNK_SIZE = 64 * 1024, BACKLOG = 128 };

typedef struct gateway {
    acceptor listener;
    event_loop *loop;
    int listen_fd;
    address to;
} gateway;

typedef struct passage {
    loop_task task;
    buffered_socket near, far;
    bool near_ended, far_ended;
} passage;

/* Moves one chunk. False if either side has failed. */
static bool carry(passage *link, buffered_socket *from, buffered_socket *to, bool *ended) {
    io_status status = buffered_socket_flush(to);
    if (status != IO_OK || *ended)
        return status != IO_FAILED;

    size_t size = 0;
    status = buffered_socket_receive(from, buffer_reserve(&to->out, CHUNK_SIZE), CHUNK_SIZE, &size);
    if (status == IO_OK) {
        buffer_commit(&to->out, size);
        task_defer(&link->task);
    } else if (status == IO_END) {
        *ended = true;
        buffered_socket_shutdown(to);
    }
    return status != IO_FAILED;
}

static void close_passage(passage *link) {
    task_cancel(&link->task);
    buffered_socket_close(&link->near);
    buffered_socket_close(&link->far);
    free(link);
}

static void relay(loop_task *task) {
    passage *link = CONTAINER_OF(task, passage, task);
    io_status connected = buffered_socket_connected(&link->far);
    if (connected == IO_WAIT)
        return;
    if (connected == IO_FAILED || !carry(link, &link->near, &link->far, &link->near_ended) ||
        !carry(link, &link->far, &link->near, &link->far_ended) ||
        (link->near_ended && link->far_ended))
        close_passage(link);
}

static void admit(acceptor *listener, int fd, const address *peer) {
    (void)peer;
    gateway *self = CONTAINER_OF(listener, gateway, listener);
    passage *link = NEW(passage);
    task_init(&link->task, self->loop, relay);
    int far_fd =
        buffered_socket_open(&link->near, fd, &link->task) ? socket_connect(&self->to) : -1;
    if (far_fd < 0 || !buffered_socket_open(&link->far, far_fd, &link->task))
        close_passage(link);
}

static void serve(void *context) {
    gateway *self = context;
    prctl(PR_SET_NAME, "tlsfarm-gateway");
    self->loop = loop_create();
    acceptor_open(&self->listener, self->loop, self->listen_fd, admit);
    loop_run(self->loop);
}

bool gateway_start(child *process, int listen_fd, const address *to, fault *why) {
    if (listen(listen_fd, BACKLOG) != 0)
        return fault_set_errno(why, "cannot listen for the private network");
    return child_fork(process, serve, &(gateway){.listen_fd = listen_fd, .to = *to}, why);
}
