#include "communicator/port_sharing.h"

#include "base/core/memory.h"

#include <errno.h>
#include <fcntl.h>

enum { WAIT_MS = 5000, WAITING_MOST = 1024 };

typedef struct unsorted {
    list link;
    port_sharing *port;
    address from;
    watch socket;
    loop_task task;
    loop_timer deadline;
} unsorted;

static void unsorted_free(unsorted *self) {
    list_remove(&self->link);
    self->port->waiting_count--;
    watch_close_shared(&self->socket);
    task_cancel(&self->task);
    timer_stop(&self->deadline);
    free(self);
}

static void read_first_byte(loop_task *task) {
    unsorted *self = CONTAINER_OF(task, unsorted, task);
    uint8_t first;
    ssize_t size = recv(self->socket.fd, &first, 1, MSG_PEEK);
    if (size < 0 && errno == EAGAIN)
        return;
    bool is_for_role = size == 1 && first == ROLE_STREAM_MARK;
    if (is_for_role)
        size = recv(self->socket.fd, &first, 1, 0);

    /* A watch never gives up its descriptor, so the next owner gets a duplicate. */
    int fd = size == 1 ? fcntl(self->socket.fd, F_DUPFD_CLOEXEC, 0) : -1;
    if (fd >= 0)
        self->port->sorted(self->port->context, fd, &self->from, is_for_role);
    unsorted_free(self);
}

static void on_deadline(loop_timer *deadline) {
    unsorted_free(CONTAINER_OF(deadline, unsorted, deadline));
}

void port_sharing_init(port_sharing *port, event_loop *loop, port_sharing_function *sorted,
                       void *context) {
    *port = (port_sharing){.loop = loop, .sorted = sorted, .context = context};
    list_init(&port->waiting);
}

void port_sharing_add(port_sharing *port, int fd, const address *from) {
    if (port->waiting_count == WAITING_MOST)
        unsorted_free(CONTAINER_OF(port->waiting.next, unsorted, link));
    unsorted *self = NEW(unsorted);
    *self = (unsorted){.port = port, .from = *from};
    task_init(&self->task, port->loop, read_first_byte);
    timer_init(&self->deadline, port->loop, on_deadline);
    list_push_back(&port->waiting, &self->link);
    port->waiting_count++;
    if (watch_open_input(&self->socket, fd, &self->task))
        timer_set(&self->deadline, WAIT_MS);
    else
        unsorted_free(self);
}

void port_sharing_close(port_sharing *port) {
    if (port->sorted)
        LIST_EACH (link, &port->waiting)
            unsorted_free(CONTAINER_OF(link, unsorted, link));
}
