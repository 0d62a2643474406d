/* A connected stream socket with a queue each way. Its owner's task runs whenever it may be able to
 * move bytes. Neither queue holds memory while it is empty. */
#pragma once

#include "base/core/buffer.h"
#include "base/event/loop.h"

typedef enum io_status {
    IO_OK,
    IO_WAIT,   /* the owner's task will run when there is more to do */
    IO_END,    /* the peer finished in an orderly way */
    IO_FAILED, /* `error` has the errno */
} io_status;

typedef struct buffered_socket {
    watch watch;
    buffer in, out;
    int error;

    /* Set by an owner who will shut down or close as soon as `out` is sent, so that the last bytes
     * and the end share a segment. */
    bool is_ending;

    bool has_secrets; /* set by the owner, to have the queues' memory wiped when it is let go */
} buffered_socket;

/* Takes over `fd`, which may still be connecting. Fails as watch_open does. */
MUST_USE bool buffered_socket_open(buffered_socket *sock, int fd, loop_task *owner);

/* For a socket from socket_connect: IO_WAIT, then IO_OK or IO_FAILED. */
io_status buffered_socket_connected(buffered_socket *sock);

/* Reads up to `room` bytes from the socket itself, past `in`. */
io_status buffered_socket_receive(buffered_socket *sock, void *into, size_t room, size_t *received);

/* Appends up to `most` bytes to `in`. IO_OK means at least one. */
io_status buffered_socket_fill(buffered_socket *sock, size_t most);

/* Sends from `out`. IO_OK means that it is empty. */
io_status buffered_socket_flush(buffered_socket *sock);

/* Sends the end of the stream. Flush first. */
void buffered_socket_shutdown(buffered_socket *sock);
void buffered_socket_close(buffered_socket *sock);
