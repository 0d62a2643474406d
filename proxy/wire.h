/* A connection's plain bytes, whether or not TLS carries them. Its owner's task drives it. */
#pragma once

#include "proxy/tls/link.h"

/* The most that is read or written in one step. */
enum { WIRE_SLICE_BYTES = 64 * 1024 };

enum { WIRE_RECORD_BYTES = 16384 };

typedef struct wire {
    channel channel;
    tls_link *tls;              /* NULL without TLS; the owner sets it, and the wire frees it */
    buffer plain_in, plain_out; /* used only with TLS */
    uint8_t batch_doublings;
    bool progressed;
} wire;

MUST_USE bool wire_open(wire *link, int fd, task *owner);

/* Does nothing the second time, or if all zero. */
void wire_close(wire *link);

static inline buffer *wire_input(wire *link) {
    return link->tls ? &link->plain_in : &link->channel.in;
}

/* Appends to the input: at least one byte with IO_OK, and about `most` at most. */
io_status wire_fill(wire *link, size_t most);

/* For small things, which then share a TLS record with whatever follows them. */
static inline buffer *wire_output(wire *link) {
    return link->tls ? &link->plain_out : &link->channel.out;
}

/* For bodies: large pieces are encrypted from where they lie. */
void wire_write(wire *link, span bytes);

/* How much of a body to write next, so that its last record is a full one. */
static inline size_t wire_slice_size(const wire *link) {
    return WIRE_SLICE_BYTES - buffer_size(&link->plain_out) % WIRE_RECORD_BYTES;
}

static inline size_t wire_queued(const wire *link) {
    return buffer_size(&link->plain_out) + buffer_size(&link->channel.out);
}

/* The queue's size: 128 to 512 KiB. Large writes cost the kernel less, but a slow reader should not
 * hold one, so it grows only while the socket takes all that it is given. */
static inline size_t wire_batch_bytes(const wire *link) {
    return (size_t)2 * WIRE_SLICE_BYTES << link->batch_doublings;
}

/* Whether writers should wait: another slice might not fit. */
static inline bool wire_is_full(const wire *link) {
    return wire_queued(link) + WIRE_SLICE_BYTES >= wire_batch_bytes(link);
}

/* IO_OK means that nothing is queued. */
io_status wire_flush(wire *link);

/* Queues TLS's orderly end. */
void wire_finish(wire *link);

/* Gives back the input's memory if it is empty. */
static inline void wire_rest(wire *link) {
    buffer_rest(wire_input(link));
}

/* Whether the socket has taken or given bytes since the last call. */
static inline bool wire_take_progress(wire *link) {
    bool progressed = link->progressed;
    link->progressed = false;
    return progressed;
}

/* After IO_FAILED: whether the stream merely ended without TLS's goodbye. */
bool wire_was_cut(const wire *link);

/* After IO_FAILED or IO_END, the cause for a log line. */
const char *wire_error(const wire *link);
