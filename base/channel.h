/* A connected stream socket with a queue each way. Its owner's task runs whenever it may be able to
 * move bytes. Neither queue holds memory while it is empty. */
#pragma once

#include "base/buffer.h"
#include "base/loop.h"

typedef enum io_status {
    IO_OK,
    IO_WAIT,   /* the owner's task will run when there is more to do */
    IO_END,    /* the peer finished in an orderly way */
    IO_FAILED, /* `error` has the errno */
} io_status;

typedef struct channel {
    watch socket;
    buffer in, out;
    int error;

    /* Set by an owner who will shut down or close as soon as `out` is sent, so that the last bytes
     * and the end share a segment. */
    bool is_ending;

    bool has_secrets; /* set by the owner, to have the queues' memory wiped when it is let go */
} channel;

/* Takes over `fd`, which may still be connecting. Fails as watch_open does. */
MUST_USE bool channel_open(channel *link, int fd, task *owner);

/* For a socket from socket_connect: IO_WAIT, then IO_OK or IO_FAILED. */
io_status channel_connected(channel *link);

/* Reads up to `room` bytes from the socket itself, past `in`. */
io_status channel_receive(channel *link, void *into, size_t room, size_t *received);

/* Appends up to `most` bytes to `in`. IO_OK means at least one. */
io_status channel_fill(channel *link, size_t most);

/* Sends from `out`. IO_OK means that it is empty. */
io_status channel_flush(channel *link);

/* Sends the end of the stream. Flush first. */
void channel_shutdown(channel *link);
void channel_close(channel *link);
