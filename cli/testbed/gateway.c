#include "cli/testbed/gateway.h"

#include "base/acceptor.h"
#include "base/channel.h"
#include "base/memory.h"
#include "base/socket.h"

#include <sys/prctl.h>
#include <unistd.h>

enum { CHUNK_SIZE = 64 * 1024, BACKLOG = 128 };

typedef struct gateway {
    acceptor door;
    loop *events;
    int listen_fd;
    address to;
} gateway;

typedef struct passage {
    task work;
    channel near, far;
    bool near_ended, far_ended;
} passage;

/* Moves one chunk. False if either side has failed. */
static bool carry(passage *link, channel *from, channel *to, bool *ended) {
    io_status status = channel_flush(to);
    if (status != IO_OK || *ended)
        return status != IO_FAILED;

    size_t size = 0;
    status = channel_receive(from, buffer_reserve(&to->out, CHUNK_SIZE), CHUNK_SIZE, &size);
    if (status == IO_OK) {
        buffer_commit(&to->out, size);
        task_defer(&link->work);
    } else if (status == IO_END) {
        *ended = true;
        channel_shutdown(to);
    }
    return status != IO_FAILED;
}

static void close_passage(passage *link) {
    task_cancel(&link->work);
    channel_close(&link->near);
    channel_close(&link->far);
    free(link);
}

static void relay(task *work) {
    passage *link = CONTAINER_OF(work, passage, work);
    io_status connected = channel_connected(&link->far);
    if (connected == IO_WAIT)
        return;
    if (connected == IO_FAILED || !carry(link, &link->near, &link->far, &link->near_ended) ||
        !carry(link, &link->far, &link->near, &link->far_ended) ||
        (link->near_ended && link->far_ended))
        close_passage(link);
}

static void admit(acceptor *door, int fd, const address *peer) {
    (void)peer;
    gateway *self = CONTAINER_OF(door, gateway, door);
    passage *link = NEW(passage);
    task_init(&link->work, self->events, relay);
    int far_fd = channel_open(&link->near, fd, &link->work) ? socket_connect(&self->to) : -1;
    if (far_fd < 0 || !channel_open(&link->far, far_fd, &link->work))
        close_passage(link);
}

static void serve(void *context) {
    gateway *self = context;
    prctl(PR_SET_NAME, "tlsfarm-gateway");
    self->events = loop_create();
    acceptor_open(&self->door, self->events, self->listen_fd, admit);
    loop_run(self->events);
}

bool gateway_start(child *process, int listen_fd, const address *to, fault *why) {
    if (listen(listen_fd, BACKLOG) != 0)
        return fault_set_errno(why, "cannot listen for the private network");
    return child_fork(process, serve, &(gateway){.listen_fd = listen_fd, .to = *to}, why);
}
