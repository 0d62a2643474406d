#include "proxy/origin/upload.h"

#include "base/http1_writer.h"
#include "proxy/origin/forward.h"

static void upload_end_body(upload *sending, request *asked, wire *link) {
    sending->body_ended = true;
    if (sending->framing == UPLOAD_CHUNKED) {
        sending->has_begun = true;
        forward_write_trailers(wire_output(link), asked);
    } else if (sending->framing == UPLOAD_TUNNEL) {
        wire_finish(link);
    }
}

/* Queues the body until the wire is full, which gives PULL_READY, or the body stops. A tunnel looks
 * only while nothing is queued, so that its source, once asked for the end, knows all was sent. */
static pull_status upload_queue(upload *sending, request *asked, wire *link) {
    while (sending->framing == UPLOAD_TUNNEL ? wire_queued(link) == 0 : !wire_is_full(link)) {
        span bytes;
        pull_status status = asked->body ? body_peek(asked->body, &bytes) : PULL_END;
        if (status == PULL_END)
            upload_end_body(sending, asked, link);
        if (status != PULL_READY)
            return status;
        bytes = span_first(bytes, WIRE_SLICE_BYTES);
        if (sending->framing == UPLOAD_CHUNKED)
            http1_write_chunk(wire_output(link), bytes);
        else
            wire_write(link, bytes);
        body_consume(asked->body, bytes.size);
        sending->has_begun = true;
    }
    return PULL_READY;
}

bool upload_pump(upload *sending, request *asked, wire *link, task *owner) {
    if (sending->state != UPLOAD_SENDING)
        return false;
    if (asked->body)
        asked->body->reader = owner;
    pull_status pulled = sending->body_ended ? PULL_END : upload_queue(sending, asked, link);
    if (pulled == PULL_FAILED) {
        sending->state = UPLOAD_BROKEN;
        return false;
    }
    io_status sent = wire_flush(link);
    if (sent == IO_FAILED) {
        sending->state = UPLOAD_REFUSED;
    } else if (sent == IO_OK && pulled == PULL_END) {
        sending->state = UPLOAD_SENT;
        if (sending->framing == UPLOAD_TUNNEL)
            channel_shutdown(&link->channel);
    } else if (sent == IO_OK && pulled == PULL_READY) {
        task_defer(owner);
    }
    return wire_take_progress(link);
}
