#include "proxy/origin/upload.h"

#include "base/http/http1_writer.h"
#include "proxy/origin/forward.h"

static void upload_end_body(upload *sending, request *req, byte_stream *stream) {
    sending->body_ended = true;
    if (sending->framing == UPLOAD_CHUNKED) {
        sending->has_begun = true;
        forward_write_trailers(byte_stream_output(stream), req);
    } else if (sending->framing == UPLOAD_TUNNEL) {
        byte_stream_finish(stream);
    }
}

/* Queues the body until the wire is full, which gives PULL_READY, or the body stops. A tunnel looks
 * only while nothing is queued, so that its source, once asked for the end, knows all was sent. */
static pull_status upload_queue(upload *sending, request *req, byte_stream *stream) {
    while (sending->framing == UPLOAD_TUNNEL ? byte_stream_queued(stream) == 0
                                             : !byte_stream_is_full(stream)) {
        span bytes;
        pull_status status = req->body ? body_peek(req->body, &bytes) : PULL_END;
        if (status == PULL_END)
            upload_end_body(sending, req, stream);
        if (status != PULL_READY)
            return status;
        bytes = span_first(bytes, BYTE_STREAM_SLICE_BYTES);
        if (sending->framing == UPLOAD_CHUNKED)
            http1_write_chunk(byte_stream_output(stream), bytes);
        else
            byte_stream_write(stream, bytes);
        body_consume(req->body, bytes.size);
        sending->has_begun = true;
    }
    return PULL_READY;
}

bool upload_pump(upload *sending, request *req, byte_stream *stream, loop_task *owner) {
    if (sending->state != UPLOAD_SENDING)
        return false;
    if (req->body)
        req->body->reader = owner;
    pull_status pulled = sending->body_ended ? PULL_END : upload_queue(sending, req, stream);
    if (pulled == PULL_FAILED) {
        sending->state = UPLOAD_BROKEN;
        return false;
    }
    io_status sent = byte_stream_flush(stream);
    if (sent == IO_FAILED) {
        sending->state = UPLOAD_REFUSED;
    } else if (sent == IO_OK && pulled == PULL_END) {
        sending->state = UPLOAD_SENT;
        if (sending->framing == UPLOAD_TUNNEL)
            buffered_socket_shutdown(&stream->sock);
    } else if (sent == IO_OK && pulled == PULL_READY) {
        task_defer(owner);
    }
    return byte_stream_take_progress(stream);
}
