#include "proxy/server/http1_server.h"

#include "base/http/http1_writer.h"
#include "base/net/socket.h"
#include "proxy/server/tunnel.h"
#include "proxy/worker.h"

enum {
    /* A client that has closed its sending side may be waiting for its reply, or may be gone: only
     * writing to it tells. */
    HALF_CLOSED_PATIENCE_MS = 3000,
    /* A request may be on its way when a drain begins, and closing would lose it. */
    DRAINING_IDLE_MS = 500,
    /* Then other connections get their turn. */
    FLUSHES_PER_RUN = 4,
};

/* The session: one request, from its first byte to its reply's last. */
typedef struct http1_exchange {
    exchange base;
    body upload;
    bool upload_waits; /* for the client */
    refusal upload_failure;
    bool has_head_deadline;
    bool keeps_alive;
    http1_framing framing; /* of the reply */
    http1_reader reader;
} http1_exchange;

/* How far a step got. */
typedef enum progress { PROGRESS_MORE, PROGRESS_WAIT } progress;

static refusal refusal_of(http1_status status) {
    static const refusal reasons[] = {
        [HTTP1_MALFORMED] = REFUSAL_MALFORMED,
        [HTTP1_HEAD_TOO_LARGE] = REFUSAL_HEAD_TOO_LARGE,
        [HTTP1_TOO_MANY_FIELDS] = REFUSAL_TOO_MANY_FIELDS,
        [HTTP1_TARGET_TOO_LONG] = REFUSAL_TARGET_TOO_LONG,
        [HTTP1_UNKNOWN_VERSION] = REFUSAL_UNKNOWN_VERSION,
        [HTTP1_UNKNOWN_CODING] = REFUSAL_UNKNOWN_CODING,
    };
    return reasons[status];
}

static void http1_await(client *from) {
    const http1_exchange *self = from->session;
    const proxy_timeouts *timeouts = &worker_options(from->worker)->timeouts;
    if (self && !self->base.reply)
        return; /* a head's deadline stands, however its bytes trickle in */
    if (byte_stream_queued(&from->stream) > 0 || (self && self->upload_waits))
        client_await(from, timeouts->client_ms);
    else if (self)
        client_await(from, from->stream.sock.watch.peer_closed && http1_body_is_done(&self->reader)
                               ? HALF_CLOSED_PATIENCE_MS
                               : 0);
    else if (from->is_draining)
        client_await(from, MIN(timeouts->idle_ms, DRAINING_IDLE_MS));
    else
        client_await(from, from->has_served ? timeouts->idle_ms : timeouts->request_head_ms);
}

/* The origin's task is running, so the failure is dealt with from the client's. */
static pull_status upload_fail(http1_exchange *self, refusal reason) {
    self->upload_failure = reason;
    task_defer(&self->base.from->task);
    return PULL_FAILED;
}

static pull_status upload_peek(body *source, span *bytes) {
    http1_exchange *self = CONTAINER_OF(source, http1_exchange, upload);
    client *from = self->base.from;
    while (self->upload_failure == REFUSAL_NONE) {
        http1_status status =
            http1_read_body(&self->reader, byte_stream_input(&from->stream), bytes);
        io_status io = status == HTTP1_MORE
                           ? byte_stream_fill(&from->stream, BYTE_STREAM_SLICE_BYTES)
                           : IO_FAILED;
        self->upload_waits = io == IO_WAIT;
        http1_await(from);
        if (status == HTTP1_OK)
            return exchange_body_is_too_large(&self->base, bytes->size)
                       ? upload_fail(self, REFUSAL_BODY_TOO_LARGE)
                       : PULL_READY;
        if (status == HTTP1_END)
            return PULL_END;
        if (io != IO_OK)
            return io == IO_WAIT ? PULL_WAIT : upload_fail(self, REFUSAL_BODY_BROKEN);
    }
    return PULL_FAILED;
}

static void upload_consume(body *source, size_t size) {
    http1_exchange *self = CONTAINER_OF(source, http1_exchange, upload);
    http1_consume_body(&self->reader, byte_stream_input(&self->base.from->stream), size);
    self->base.bytes_received += size;
}

static void http1_release(client *from) {
    if (from->session)
        exchange_end(from->session);
    from->session = NULL;
}

/* After an error of framing or timing, the next byte can no longer be trusted to begin a request.
 */
static void http1_refuse(http1_exchange *self, refusal reason) {
    self->reader.keep_alive = false;
    self->upload_waits = false;
    self->upload_failure = REFUSAL_NONE;
    exchange_refuse(&self->base, reason, self->reader.problem);
}

static progress http1_end(client *from, client_ending ending) {
    client_end(from, ending);
    return PROGRESS_WAIT;
}

static progress http1_cut(http1_exchange *self) {
    return http1_end(self->base.from,
                     self->framing == HTTP1_UNTIL_CLOSE ? ENDING_RESET : ENDING_CUT);
}

static progress http1_fill(client *from) {
    io_status status = byte_stream_fill(&from->stream, 16 * KIB);
    if (status == IO_OK || status == IO_WAIT)
        return status == IO_OK ? PROGRESS_MORE : PROGRESS_WAIT;
    /* Replies to earlier requests may still be queued; if none is, a goodbye would go unread. */
    bool owes = byte_stream_queued(&from->stream) > 0 && from->stream.sock.error == 0;
    return http1_end(from, owes || (status == IO_END && !from->stream.sock.watch.peer_closed)
                               ? ENDING_AGREED
                               : ENDING_DROP);
}

static progress http1_begin_request(client *from) {
    if (buffer_size(byte_stream_input(&from->stream)) == 0)
        return http1_fill(from);
    http1_exchange *self = from->session = exchange_create(from, sizeof *self);
    request *req = self->base.req;
    self->base.reader = &from->task;
    http1_reader_start_request(&self->reader, &request_options(req)->limits.head, &req->arena);
    return PROGRESS_MORE;
}

static progress http1_read_request(http1_exchange *self) {
    static const body_methods upload_methods = {upload_peek, upload_consume};
    client *from = self->base.from;
    request *req = self->base.req;
    http1_status status =
        http1_read_head(&self->reader, byte_stream_input(&from->stream), &req->head);
    if (status == HTTP1_MORE) {
        if (!self->has_head_deadline) {
            self->has_head_deadline = true;
            from->patience_ms = 0;
            timer_set(&from->timer, request_options(req)->timeouts.request_head_ms);
        }
        return http1_fill(from);
    }
    byte_stream_rest(&from->stream);
    if (status != HTTP1_OK) {
        http1_refuse(self, refusal_of(status));
        return PROGRESS_MORE;
    }
    if (!http1_body_is_done(&self->reader)) {
        self->upload = (body){.methods = &upload_methods, .trailers = &self->reader.trailers};
        req->body = &self->upload;
    }
    exchange_start(&self->base);
    return PROGRESS_MORE;
}

static progress http1_finish_reply(http1_exchange *self) {
    client *from = self->base.from;
    if (!self->keeps_alive) {
        bool is_agreed = !self->reader.keep_alive && self->reader.problem == NULL &&
                         http1_body_is_done(&self->reader);
        return http1_end(from, is_agreed ? ENDING_AGREED : ENDING_LINGER);
    }
    http1_release(from);
    from->has_served = true;
    return PROGRESS_MORE;
}

static void http1_write_final_head(http1_exchange *self, buffer *out, const http_head *head) {
    bool is_old = self->base.req->head.version == HTTP_1_0;
    bool has_length = head->content_length != HTTP_LENGTH_UNKNOWN;
    if (!has_length && self->base.sends_body)
        self->framing = is_old ? HTTP1_UNTIL_CLOSE : HTTP1_CHUNKED;
    bool was_malformed = head->status == 400 && self->base.reply->is_local;
    self->keeps_alive = self->reader.keep_alive && http1_body_is_done(&self->reader) &&
                        self->framing != HTTP1_UNTIL_CLOSE && !self->base.from->is_draining &&
                        !was_malformed;

    if (!self->keeps_alive || is_old)
        http1_write_field(out, SPAN("Connection"),
                          self->keeps_alive ? SPAN("keep-alive") : SPAN("close"));
    if (has_length || self->framing == HTTP1_CHUNKED)
        http1_end_head(out, head->content_length);
    else
        http1_end_head_unframed(out);
}

static progress http1_write_head(http1_exchange *self) {
    http_head *head;
    if (exchange_head(&self->base, &head) == PULL_WAIT)
        return PROGRESS_WAIT;
    if (head->status < 200 && self->base.req->head.version == HTTP_1_0)
        return PROGRESS_MORE; /* RFC 9110 §15.2 */
    buffer *out = byte_stream_output(&self->base.from->stream);
    http1_write_response(out, head);
    if (head->status >= 200) {
        http1_write_final_head(self, out, head);
        return self->base.sends_body ? PROGRESS_MORE : http1_finish_reply(self);
    }
    http1_end_head_unframed(out);
    if (head->status != 101)
        return PROGRESS_MORE;
    tunnel_adopt(&self->base);
    return PROGRESS_WAIT;
}

static progress http1_write_body(http1_exchange *self) {
    byte_stream *stream = &self->base.from->stream;
    body *content = &self->base.reply->body;
    span bytes;
    switch (body_peek(content, &bytes)) {
    case PULL_READY:
        bytes = span_first(bytes, byte_stream_slice_size(stream));
        if (self->framing == HTTP1_CHUNKED)
            http1_write_chunk(byte_stream_output(stream), bytes);
        else
            byte_stream_write(stream, bytes);
        exchange_consume(&self->base, bytes.size);
        return PROGRESS_MORE;
    case PULL_END:
        if (self->framing == HTTP1_CHUNKED)
            http1_write_last_chunk(byte_stream_output(stream), content->trailers);
        return http1_finish_reply(self);
    case PULL_WAIT:
        return PROGRESS_WAIT;
    default:
        return http1_cut(self);
    }
}

static progress http1_step(client *from) {
    http1_exchange *self = from->session;
    if (!self)
        return http1_begin_request(from);
    if (!self->base.reply)
        return http1_read_request(self);
    if (self->upload_failure != REFUSAL_NONE) {
        if (self->base.status != 0)
            return http1_cut(self);
        http1_refuse(self, self->upload_failure);
    }
    return self->base.status == 0 ? http1_write_head(self) : http1_write_body(self);
}

static const client_protocol http1_protocol;

static void http1_serve(client *from) {
    byte_stream *stream = &from->stream;
    http1_exchange *waiting = from->session;
    if (waiting && waiting->upload_waits && stream->sock.watch.readable) {
        waiting->upload_waits = false;
        body_wake(&waiting->upload);
    }

    progress last = PROGRESS_MORE;
    io_status sent = IO_OK;
    for (int i = 0; i < FLUSHES_PER_RUN && last == PROGRESS_MORE && sent == IO_OK; i++) {
        while (last == PROGRESS_MORE && !byte_stream_is_full(stream))
            last = http1_step(from);
        if (from->ending != ENDING_NONE || from->protocol != &http1_protocol)
            return;
        sent = byte_stream_flush(stream);
    }
    if (sent == IO_FAILED || stream->sock.watch.broken)
        client_end(from, ENDING_DROP);
    else if (last == PROGRESS_MORE && sent == IO_OK)
        task_defer(&from->task);
    http1_await(from);
}

static void http1_expire(client *from) {
    http1_exchange *self = from->session;
    bool awaits_head = self && !self->base.reply;
    if (!awaits_head && from->patience_ms == 0)
        return;
    if (byte_stream_queued(&from->stream) > 0) {
        log_limited(LOG_INFO, "closing %s: it stopped reading (see proxy.timeouts.client)",
                    from->peer_text.text);
        socket_reset_on_close(from->stream.sock.watch.fd);
        client_end(from, ENDING_DROP);
    } else if (!self || (awaits_head && buffer_size(byte_stream_input(&from->stream)) == 0)) {
        client_end(from, ENDING_AGREED); /* empty lines alone begin no request */
    } else if (awaits_head || (self->upload_waits && self->base.status == 0)) {
        http1_refuse(self, awaits_head ? REFUSAL_SLOW_HEAD : REFUSAL_SLOW_BODY);
        task_defer(&from->task);
    } else {
        http1_cut(self);
    }
}

static const client_protocol http1_protocol = {http1_serve, http1_expire, http1_release};

void http1_server_start(client *from) {
    from->protocol = &http1_protocol;
}
