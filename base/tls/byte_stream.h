/* A connection's plain bytes, whether or not TLS carries them. Its owner's task drives it. */
#pragma once

#include "base/tls/connection.h"

/* The most that is read or written in one step. */
enum { BYTE_STREAM_SLICE_BYTES = 64 * 1024 };

enum { BYTE_STREAM_RECORD_BYTES = 16384 };

typedef struct byte_stream {
    buffered_socket sock;
    tls_connection *tls;        /* NULL without TLS; the owner sets it, and the stream frees it */
    buffer plain_in, plain_out; /* used only with TLS */
    uint8_t batch_doublings;
    bool progressed;
    bool has_postponed_flush;
} byte_stream;

MUST_USE bool byte_stream_open(byte_stream *stream, int fd, loop_task *owner);

/* Does nothing the second time, or if all zero. */
void byte_stream_close(byte_stream *stream);

static inline buffer *byte_stream_input(byte_stream *stream) {
    return stream->tls ? &stream->plain_in : &stream->sock.in;
}

/* Appends to the input: at least one byte with IO_OK, and about `most` at most. */
io_status byte_stream_fill(byte_stream *stream, size_t most);

/* Append small pieces here. They share a TLS record with whatever follows them. */
static inline buffer *byte_stream_output(byte_stream *stream) {
    return stream->tls ? &stream->plain_out : &stream->sock.out;
}

/* For bodies: large pieces are encrypted from where they lie. */
void byte_stream_write(byte_stream *stream, span bytes);

/* How much of a body to write next, so that its last record is a full one. */
static inline size_t byte_stream_slice_size(const byte_stream *stream) {
    return BYTE_STREAM_SLICE_BYTES - buffer_size(&stream->plain_out) % BYTE_STREAM_RECORD_BYTES;
}

static inline size_t byte_stream_queued(const byte_stream *stream) {
    return buffer_size(&stream->plain_out) + buffer_size(&stream->sock.out);
}

/* The queue's size: 128 to 512 KiB. Large writes cost the kernel less, but a slow reader should not
 * hold one, so it grows only while the socket takes all that it is given. */
static inline size_t byte_stream_batch_bytes(const byte_stream *stream) {
    return (size_t)2 * BYTE_STREAM_SLICE_BYTES << stream->batch_doublings;
}

/* Whether writers should wait: another slice might not fit. */
static inline bool byte_stream_is_full(const byte_stream *stream) {
    return byte_stream_queued(stream) + BYTE_STREAM_SLICE_BYTES >= byte_stream_batch_bytes(stream);
}

/* IO_OK means that nothing is queued. */
io_status byte_stream_flush(byte_stream *stream);

/* These two give the system calls a round of tasks to themselves. A loop with many ready
 * connections then reads them all, serves them all and writes to them all, so that the kernel's
 * code and ours do not keep displacing each other from the CPU's caches. After either
 * returns true, the caller must defer the task that goes on. */

/* Reads up to `most` bytes, if none are waiting yet. Without TLS they are in the input at once, and
 * with it after the next fill. An end or a failure is left for a fill to report. */
bool byte_stream_read_ahead(byte_stream *stream, size_t most);

/* Encrypts a short queue, for the owner to flush. False the second time before that flush. */
bool byte_stream_postpone_flush(byte_stream *stream);

/* Queues close_notify, if TLS is in use. */
void byte_stream_finish(byte_stream *stream);

/* Gives back the input's memory if it is empty. */
static inline void byte_stream_rest(byte_stream *stream) {
    buffer_rest(byte_stream_input(stream));
}

/* Whether the socket has taken or given bytes since the last call. */
static inline bool byte_stream_take_progress(byte_stream *stream) {
    bool progressed = stream->progressed;
    stream->progressed = false;
    return progressed;
}

/* After IO_FAILED: whether the only fault was that the peer closed with no close_notify. */
bool byte_stream_was_cut(const byte_stream *stream);

/* After IO_FAILED or IO_END, the cause for a log line. */
const char *byte_stream_error(const byte_stream *stream);
