#include "base/net/buffered_socket.h"

#include "base/core/secret_buffer.h"
#include "base/net/socket.h"

#include <errno.h>

bool buffered_socket_open(buffered_socket *sock, int fd, loop_task *owner) {
    *sock = (buffered_socket){0};
    return watch_open(&sock->watch, fd, owner);
}

io_status buffered_socket_connected(buffered_socket *sock) {
    if (sock->watch.broken && sock->error == 0)
        sock->error = socket_error(sock->watch.fd);
    if (sock->error)
        return IO_FAILED;
    return sock->watch.writable ? IO_OK : IO_WAIT;
}

/* The kernel reports a reset once, and an ordinary end after that, so remember it. */
static io_status status_after_failure(buffered_socket *sock, bool *ready) {
    if (errno == EAGAIN) {
        *ready = false;
        return IO_WAIT;
    }
    if (sock->error == 0)
        sock->error = errno;
    return IO_FAILED;
}

io_status buffered_socket_receive(buffered_socket *sock, void *into, size_t room,
                                  size_t *received) {
    *received = 0;
    if (!sock->watch.readable)
        return sock->error ? IO_FAILED : IO_WAIT;
    ssize_t size = recv(sock->watch.fd, into, room, 0);
    if (size < 0)
        return status_after_failure(sock, &sock->watch.readable);
    if (size == 0)
        return sock->error ? IO_FAILED : IO_END;

    /* A short read has emptied the socket, so no read is needed to see EAGAIN. If the peer has
     * closed, the socket stays readable, because epoll will not report that end again. */
    if ((size_t)size < room && !sock->watch.peer_closed)
        sock->watch.readable = false;
    *received = (size_t)size;
    return IO_OK;
}

static void release_queue(const buffered_socket *sock, buffer *queue) {
    if (sock->has_secrets)
        buffer_free_secret(queue);
    else
        buffer_free(queue);
}

io_status buffered_socket_fill(buffered_socket *sock, size_t most) {
    if (!sock->watch.readable)
        return sock->error ? IO_FAILED : IO_WAIT;
    char *room = sock->has_secrets ? buffer_reserve_secret(&sock->in, most)
                                   : buffer_reserve(&sock->in, most);
    size_t received;
    io_status status = buffered_socket_receive(sock, room, most, &received);
    buffer_commit(&sock->in, received);
    if (buffer_size(&sock->in) == 0)
        release_queue(sock, &sock->in);
    return status;
}

io_status buffered_socket_flush(buffered_socket *sock) {
    int flags = MSG_NOSIGNAL | (sock->is_ending ? MSG_MORE : 0);
    while (buffer_size(&sock->out) > 0) {
        if (sock->error)
            return IO_FAILED;
        if (!sock->watch.writable)
            return IO_WAIT;
        span bytes = buffer_span(&sock->out);
        ssize_t sent = send(sock->watch.fd, bytes.data, bytes.size, flags);
        /* A peer may answer and then reset, and its answer is still there to be read. */
        sock->watch.readable |= sent < 0 && errno != EAGAIN;
        if (sent < 0)
            return status_after_failure(sock, &sock->watch.writable);
        buffer_consume(&sock->out, (size_t)sent);
    }
    release_queue(sock, &sock->out);
    return IO_OK;
}

void buffered_socket_shutdown(buffered_socket *sock) {
    shutdown(sock->watch.fd, SHUT_WR);
}

void buffered_socket_close(buffered_socket *sock) {
    watch_close(&sock->watch);
    release_queue(sock, &sock->in);
    release_queue(sock, &sock->out);
}
