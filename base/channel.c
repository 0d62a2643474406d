#include "base/channel.h"

#include "base/secret_buffer.h"
#include "base/socket.h"

#include <errno.h>

bool channel_open(channel *link, int fd, task *owner) {
    *link = (channel){0};
    return watch_open(&link->socket, fd, owner);
}

io_status channel_connected(channel *link) {
    if (link->socket.broken && link->error == 0)
        link->error = socket_error(link->socket.fd);
    if (link->error)
        return IO_FAILED;
    return link->socket.writable ? IO_OK : IO_WAIT;
}

/* The kernel reports a reset once, and an ordinary end after that, so remember it. */
static io_status channel_stopped(channel *link, bool *ready) {
    if (errno == EAGAIN) {
        *ready = false;
        return IO_WAIT;
    }
    if (link->error == 0)
        link->error = errno;
    return IO_FAILED;
}

io_status channel_receive(channel *link, void *into, size_t room, size_t *received) {
    *received = 0;
    if (!link->socket.readable)
        return link->error ? IO_FAILED : IO_WAIT;
    ssize_t size = recv(link->socket.fd, into, room, 0);
    if (size < 0)
        return channel_stopped(link, &link->socket.readable);
    if (size == 0)
        return link->error ? IO_FAILED : IO_END;

    /* A short read has emptied the socket, which saves asking again; but an end that was already
     * announced will not be announced twice. */
    if ((size_t)size < room && !link->socket.peer_closed)
        link->socket.readable = false;
    *received = (size_t)size;
    return IO_OK;
}

static void release_queue(const channel *link, buffer *queue) {
    if (link->has_secrets)
        buffer_free_secret(queue);
    else
        buffer_free(queue);
}

io_status channel_fill(channel *link, size_t most) {
    if (!link->socket.readable)
        return link->error ? IO_FAILED : IO_WAIT;
    char *room = link->has_secrets ? buffer_reserve_secret(&link->in, most)
                                   : buffer_reserve(&link->in, most);
    size_t received;
    io_status status = channel_receive(link, room, most, &received);
    buffer_commit(&link->in, received);
    if (buffer_size(&link->in) == 0)
        release_queue(link, &link->in);
    return status;
}

io_status channel_flush(channel *link) {
    int flags = MSG_NOSIGNAL | (link->is_ending ? MSG_MORE : 0);
    while (buffer_size(&link->out) > 0) {
        if (link->error)
            return IO_FAILED;
        if (!link->socket.writable)
            return IO_WAIT;
        span bytes = buffer_span(&link->out);
        ssize_t sent = send(link->socket.fd, bytes.data, bytes.size, flags);
        /* A peer may answer and then reset, and its answer is still there to be read. */
        link->socket.readable |= sent < 0 && errno != EAGAIN;
        if (sent < 0)
            return channel_stopped(link, &link->socket.writable);
        buffer_consume(&link->out, (size_t)sent);
    }
    release_queue(link, &link->out);
    return IO_OK;
}

void channel_shutdown(channel *link) {
    shutdown(link->socket.fd, SHUT_WR);
}

void channel_close(channel *link) {
    watch_close(&link->socket);
    release_queue(link, &link->in);
    release_queue(link, &link->out);
}
