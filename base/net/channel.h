/* One end of a unix socket pair between two processes, which carries whole messages, each with at
 * most one descriptor. Messages may hold secrets, so its memory is wiped. Belongs to one thread. */
#pragma once

#include "base/core/fault.h"
#include "base/net/buffered_socket.h"

enum { CHANNEL_MESSAGE_MAX = 96 * 1024 };
#define CHANNEL_QUEUE_MAX (128 * MIB)

/* All zero is a closed channel. */
typedef struct channel {
    watch socket;
    buffer in, out;
    bool is_broken; /* nothing more can be sent */
} channel;

/* Both ends are non-blocking and close-on-exec. */
MUST_USE bool channel_pair(int fds[2], fault *why);

/* Takes over `fd`. `owner` runs whenever there may be something to receive, or room to flush. */
void channel_open(channel *self, int fd, loop_task *owner);
void channel_close(channel *self);

static inline bool channel_is_open(const channel *self) {
    return self->socket.owner != NULL;
}

/* Queues a message of 1 to CHANNEL_MESSAGE_MAX bytes, and takes over `fd` unless that is -1. A
 * queue beyond CHANNEL_QUEUE_MAX breaks the channel: both ends then receive its end. */
void channel_send(channel *self, span message, int fd);

/* Sends what the socket has room for. */
void channel_flush(channel *self);

/* The same, but blocks for up to `wait_ms` until all is sent. */
void channel_flush_and_wait(channel *self, uint64_t wait_ms);

static inline size_t channel_queued_bytes(const channel *self) {
    return buffer_size(&self->out);
}

/* IO_OK, IO_WAIT or IO_END. The message lasts until the next call. `*fd` is -1, or the caller's. */
io_status channel_receive(channel *self, span *message, int *fd);

/* The same, but flushes, and blocks until there is a message or the end. For a process that is
 * starting: whoever started it bounds the wait. */
io_status channel_await(channel *self, span *message, int *fd);
