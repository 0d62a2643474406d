#include "proxy/origin/http1_upload.h"

#include "base/http/http1_writer.h"
#include "proxy/origin/forward.h"

static void add_connection_fields(http_fields *fields, request *req) {
    memory_arena *arena = &req->arena;
    if (req->upgrade.size > 0) {
        http_fields_add(fields, arena, HTTP_CONNECTION, SPAN("Upgrade"));
        http_fields_add(fields, arena, HTTP_UPGRADE, req->upgrade);
    } else if (req->accepts_trailers) {
        http_fields_add(fields, arena, HTTP_CONNECTION, SPAN("TE"));
        http_fields_add(fields, arena, HTTP_TE, SPAN("trailers"));
    }
}

void upload_begin(upload *progress, request *req, const header_edits *edits, byte_stream *stream) {
    bool is_chunked = req->body && req->head.content_length == HTTP_LENGTH_UNKNOWN;
    *progress = (upload){.framing = is_chunked ? UPLOAD_CHUNKED : UPLOAD_BY_LENGTH, .edits = edits};
    buffer *out = byte_stream_output(stream);
    http_head head = forward_head(req, edits);
    add_connection_fields(&head.fields, req);
    http1_write_request(out, &head);

    /* RFC 9110 §8.6: a method that expects content says so when there is none. */
    if (req->body)
        http1_end_head(out, head.content_length);
    else if (head.content_length == 0 || span_equal(head.method, SPAN("POST")) ||
             span_equal(head.method, SPAN("PUT")) || span_equal(head.method, SPAN("PATCH")))
        http1_end_head(out, 0);
    else
        http1_end_head_unframed(out);
}

static void upload_end_body(upload *progress, request *req, byte_stream *stream) {
    progress->body_ended = true;
    if (progress->framing == UPLOAD_CHUNKED) {
        progress->has_begun = true;
        http_fields trailers = forward_trailers(req, progress->edits);
        http1_write_last_chunk(byte_stream_output(stream), &trailers);
    } else if (progress->framing == UPLOAD_TUNNEL) {
        byte_stream_finish(stream);
    }
}

/* Queues the body until the stream is full, which gives PULL_READY, or the body stops. A tunnel is
 * pulled only while nothing is queued, so that when its source reports its end, all its bytes have
 * been sent. */
static pull_status upload_queue(upload *progress, request *req, byte_stream *stream) {
    while (progress->framing == UPLOAD_TUNNEL ? byte_stream_queued(stream) == 0
                                              : !byte_stream_is_full(stream)) {
        span bytes;
        pull_status status = req->body ? body_peek(req->body, &bytes) : PULL_END;
        if (status == PULL_END)
            upload_end_body(progress, req, stream);
        if (status != PULL_READY)
            return status;
        bytes = span_first(bytes, BYTE_STREAM_SLICE_BYTES);
        if (progress->framing == UPLOAD_CHUNKED)
            http1_write_chunk(byte_stream_output(stream), bytes);
        else
            byte_stream_write(stream, bytes);
        body_consume(req->body, bytes.size);
        progress->has_begun = true;
    }
    return PULL_READY;
}

bool upload_pump(upload *progress, request *req, byte_stream *stream, loop_task *task) {
    if (progress->state != UPLOAD_SENDING)
        return false;
    if (req->body)
        req->body->reader = task;
    pull_status pulled = progress->body_ended ? PULL_END : upload_queue(progress, req, stream);
    if (pulled == PULL_FAILED) {
        progress->state = UPLOAD_BROKEN;
        return false;
    }
    io_status sent = byte_stream_flush(stream);
    if (sent == IO_FAILED) {
        progress->state = UPLOAD_REFUSED;
    } else if (sent == IO_OK && pulled == PULL_END) {
        progress->state = UPLOAD_SENT;
        if (progress->framing == UPLOAD_TUNNEL)
            buffered_socket_shutdown(&stream->sock);
    } else if (sent == IO_OK && pulled == PULL_READY) {
        task_defer(task);
    }
    return byte_stream_take_progress(stream);
}
