#include "base/net/channel.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/secret_buffer.h"

#include <errno.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

/* Comes before each message in the queue. */
typedef struct queued_message {
    size_t size;
    int fd;
} queued_message;

typedef union control_room {
    struct cmsghdr aligned;
    char bytes[CMSG_SPACE(sizeof(int))];
} control_room;

bool channel_pair(int fds[2], fault *why) {
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, fds) != 0)
        return fault_set_errno(why, "cannot make a socket pair");
    for (size_t i = 0; i < 2; i++)
        setsockopt(fds[i], SOL_SOCKET, SO_SNDBUF, &(int){4 * CHANNEL_MESSAGE_MAX}, sizeof(int));
    return true;
}

void channel_open(channel *self, int fd, loop_task *owner) {
    *self = (channel){0};
    if (!watch_open(&self->socket, fd, owner))
        memory_fail();
}

static queued_message first_queued(const channel *self) {
    queued_message first;
    memcpy(&first, buffer_span(&self->out).data, sizeof first);
    return first;
}

static void drop_first(channel *self) {
    queued_message first = first_queued(self);
    if (first.fd >= 0)
        close(first.fd);
    buffer_consume(&self->out, sizeof first + first.size);
}

static void drop_queue(channel *self) {
    while (buffer_size(&self->out) > 0)
        drop_first(self);
    buffer_free_secret(&self->out);
    self->is_broken = true;
}

void channel_close(channel *self) {
    drop_queue(self);
    buffer_free_secret(&self->in);
    watch_close_shared(&self->socket);
}

void channel_send(channel *self, span message, int fd) {
    ASSERT(message.size > 0 && message.size <= CHANNEL_MESSAGE_MAX);
    queued_message head = {message.size, fd};
    buffer_append_secret(&self->out, span_make(&head, sizeof head));
    buffer_append_secret(&self->out, message);
    if (!channel_is_open(self) || self->is_broken) {
        drop_queue(self);
        return;
    }
    if (buffer_size(&self->out) > CHANNEL_QUEUE_MAX) {
        drop_queue(self);
        shutdown(self->socket.fd, SHUT_RDWR);
    }
    task_defer(self->socket.owner);
}

static bool send_first(const channel *self) {
    queued_message first = first_queued(self);
    struct iovec piece = {self->out.block + self->out.start + sizeof first, first.size};
    struct msghdr header = {.msg_iov = &piece, .msg_iovlen = 1};
    control_room control = {0};
    if (first.fd >= 0) {
        header.msg_control = control.bytes;
        header.msg_controllen = sizeof control.bytes;
        control.aligned = (struct cmsghdr){
            .cmsg_len = CMSG_LEN(sizeof(int)), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};
        memcpy(control.bytes + CMSG_LEN(0), &first.fd, sizeof first.fd);
    }
    return sendmsg(self->socket.fd, &header, MSG_NOSIGNAL | MSG_DONTWAIT) >= 0;
}

void channel_flush(channel *self) {
    while (buffer_size(&self->out) > 0) {
        if (send_first(self)) {
            drop_first(self);
        } else if (errno == EAGAIN) {
            return;
        } else if (errno != EINTR) {
            drop_queue(self);
            shutdown(self->socket.fd, SHUT_WR);
        }
    }
    buffer_free_secret(&self->out);
}

void channel_flush_and_wait(channel *self, uint64_t wait_ms) {
    uint64_t now_ms = clock_monotonic_ms(), deadline_ms = now_ms + wait_ms;
    for (channel_flush(self); channel_queued_bytes(self) > 0 && now_ms < deadline_ms;
         now_ms = clock_monotonic_ms()) {
        poll(&(struct pollfd){.fd = self->socket.fd, .events = POLLOUT}, 1,
             (int)(deadline_ms - now_ms));
        channel_flush(self);
    }
}

io_status channel_receive(channel *self, span *message, int *fd) {
    *fd = -1;
    if (!channel_is_open(self))
        return IO_END;
    control_room control = {0};
    struct iovec piece = {buffer_reserve(&self->in, CHANNEL_MESSAGE_MAX), CHANNEL_MESSAGE_MAX};
    struct msghdr header = {.msg_iov = &piece,
                            .msg_iovlen = 1,
                            .msg_control = control.bytes,
                            .msg_controllen = CMSG_LEN(sizeof(int))};
    ssize_t size;
    /* A peer that closes with messages unread causes one ECONNRESET, before its own last messages.
     */
    do
        size = recvmsg(self->socket.fd, &header, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    while (size < 0 && (errno == EINTR || errno == ECONNRESET));
    if (size <= 0)
        return size < 0 && errno == EAGAIN ? IO_WAIT : IO_END;

    if (header.msg_controllen > 0 && control.aligned.cmsg_type == SCM_RIGHTS)
        memcpy(fd, control.bytes + CMSG_LEN(0), sizeof *fd);
    *message = span_make(piece.iov_base, (size_t)size);
    if (!(header.msg_flags & (MSG_TRUNC | MSG_CTRUNC)))
        return IO_OK;
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
    return IO_END;
}

io_status channel_await(channel *self, span *message, int *fd) {
    for (;;) {
        channel_flush(self);
        io_status status = channel_receive(self, message, fd);
        if (status != IO_WAIT)
            return status;
        short events = channel_queued_bytes(self) > 0 ? POLLIN | POLLOUT : POLLIN;
        poll(&(struct pollfd){.fd = self->socket.fd, .events = events}, 1, -1);
    }
}
