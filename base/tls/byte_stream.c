#include "base/tls/byte_stream.h"

/* Below this, a copy costs less than a record of its own. */
enum { GATHERED_BYTES = 4096 };

enum { BATCH_DOUBLINGS_MAX = 2 };

/* A longer queue is better sent at once, while its bytes are in the CPU's cache. */
enum { MOST_POSTPONED_BYTES = 32 * 1024 };

bool byte_stream_open(byte_stream *stream, int fd, loop_task *owner) {
    *stream = (byte_stream){0};
    return buffered_socket_open(&stream->sock, fd, owner);
}

void byte_stream_close(byte_stream *stream) {
    tls_connection_free(stream->tls);
    stream->tls = NULL;
    buffered_socket_close(&stream->sock);
    buffer_free(&stream->plain_in);
    buffer_free(&stream->plain_out);
}

static void byte_stream_encrypt(byte_stream *stream, span bytes) {
    if (buffer_size(&stream->plain_out) + bytes.size > 0)
        tls_connection_write(stream->tls, buffer_span(&stream->plain_out), bytes);
    buffer_free(&stream->plain_out);
}

io_status byte_stream_fill(byte_stream *stream, size_t most) {
    /* A TLS read that has to wait flushes the ciphertext first. Encrypt the plaintext that is still
     * gathered, so that the end of a reply leaves in the same write. */
    if (stream->tls && buffer_size(&stream->sock.out) > 0)
        byte_stream_encrypt(stream, SPAN(""));
    size_t queued = buffer_size(&stream->sock.out);
    io_status status = stream->tls ? tls_connection_read(stream->tls, &stream->plain_in, most)
                                   : buffered_socket_fill(&stream->sock, most);
    stream->progressed |= status == IO_OK || buffer_size(&stream->sock.out) < queued;
    if (status != IO_OK)
        byte_stream_rest(stream);
    return status;
}

static void byte_stream_gather(byte_stream *stream, span bytes) {
    buffer *gathered = &stream->plain_out;
    if (buffer_size(gathered) > KIB && gathered->capacity <= BYTE_STREAM_RECORD_BYTES)
        buffer_reserve(gathered,
                       BYTE_STREAM_RECORD_BYTES); /* a batch: grow once, not by doubling */
    buffer_append(gathered, bytes);
    size_t whole_records =
        buffer_size(gathered) / BYTE_STREAM_RECORD_BYTES * BYTE_STREAM_RECORD_BYTES;
    if (whole_records > 0) {
        tls_connection_write(stream->tls, span_first(buffer_span(gathered), whole_records),
                             SPAN(""));
        buffer_consume(gathered, whole_records);
    }
}

void byte_stream_write(byte_stream *stream, span bytes) {
    /* A large piece suggests that the queue will fill. Reserve its room at once, since growing it
     * step by step would copy the bytes again and again. */
    if (bytes.size > 2 * GATHERED_BYTES && buffer_size(&stream->sock.out) == 0)
        buffer_reserve(&stream->sock.out, byte_stream_batch_bytes(stream));
    if (!stream->tls)
        buffer_append(&stream->sock.out, bytes);
    else if (bytes.size < GATHERED_BYTES)
        byte_stream_gather(stream, bytes);
    else
        byte_stream_encrypt(stream, bytes);
}

io_status byte_stream_flush(byte_stream *stream) {
    if (stream->tls)
        byte_stream_encrypt(stream, SPAN(""));
    size_t before = buffer_size(&stream->sock.out);
    bool was_full = byte_stream_is_full(stream);
    stream->has_postponed_flush = false;
    io_status status =
        stream->tls ? tls_connection_flush(stream->tls) : buffered_socket_flush(&stream->sock);
    stream->progressed |= buffer_size(&stream->sock.out) < before;
    if (status != IO_OK)
        stream->batch_doublings = 0;
    else if (was_full && stream->batch_doublings < BATCH_DOUBLINGS_MAX)
        stream->batch_doublings++;
    return status;
}

bool byte_stream_read_ahead(byte_stream *stream, size_t most) {
    buffered_socket *sock = &stream->sock;
    if (!sock->watch.readable || sock->watch.peer_closed || buffer_size(&sock->in) > 0 ||
        buffered_socket_fill(sock, most) != IO_OK)
        return false;
    stream->progressed |= !stream->tls;
    return true;
}

bool byte_stream_postpone_flush(byte_stream *stream) {
    size_t queued = byte_stream_queued(stream);
    if (stream->has_postponed_flush || !stream->sock.watch.writable || queued == 0 ||
        queued > MOST_POSTPONED_BYTES)
        return false;
    if (stream->tls)
        byte_stream_encrypt(stream, SPAN(""));
    stream->has_postponed_flush = true;
    return true;
}

void byte_stream_finish(byte_stream *stream) {
    if (stream->tls) {
        byte_stream_encrypt(stream, SPAN(""));
        tls_connection_finish(stream->tls);
    }
}

bool byte_stream_was_cut(const byte_stream *stream) {
    return stream->tls && stream->sock.error == 0 && tls_connection_was_cut(stream->tls);
}

const char *byte_stream_error(const byte_stream *stream) {
    if (stream->sock.error)
        return strerror(stream->sock.error);
    return stream->tls ? tls_connection_error(stream->tls) : "the connection was closed";
}
