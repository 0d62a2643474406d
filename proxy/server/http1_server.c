#include "proxy/server/http1_server.h"

#include "base/http/http1_writer.h"
#include "base/net/shared_fds.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "proxy/server/http2_server.h"
#include "proxy/server/tunnel.h"

enum {
    /* A client that has closed its sending side may be waiting for its reply, or may be gone: only
     * writing to it tells. Before the reply's head, that is done at this interval. */
    HALF_CLOSED_PROBE_MS = 500,
    /* In a body that stalls there is nothing to write, so the client is given up after a time. It
     * is short for a TLS client that closed during its reply, which has all but surely left. */
    HALF_CLOSED_BODY_MS = 3000,
    CLOSED_IN_TLS_BODY_MS = 500,
    /* A request may be on its way when a drain begins, and closing would lose it. */
    DRAINING_IDLE_MS = 500,
    /* After an upgrade nobody waits for this process, so clients that pause are waited for too. */
    UPGRADED_IDLE_MS = 3000,
    /* After this many flushes, other connections get their turn. */
    FLUSHES_PER_RUN = 4,
};

/* Every head of a reply begins with this, so it can be sent before the head is known. */
static const span head_start = SPAN_INIT("HTTP/1.1 ");

/* The connection's state: one request, from its first byte to its reply's last. */
typedef struct http1_request {
    client_exchange exchange;
    body upload;
    bool upload_waits; /* for the client */
    refusal upload_failure;
    bool has_head_deadline;
    bool keeps_alive;
    bool closed_before_reply; /* the client's sending side */
    uint8_t probe_bytes;      /* of `head_start`, sent ahead of the next head */
    http1_framing framing;    /* of the reply */
    http1_reader reader;
} http1_request;

/* Whether the connection can go on at once, must wait, or goes on in its next run. */
typedef enum progress { PROGRESS_MORE, PROGRESS_WAIT, PROGRESS_DEFERRED } progress;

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

/* 0 while the client is plainly still there, or has shown so by taking every probe. */
static uint64_t half_closed_timeout_ms(const http1_request *self) {
    const byte_stream *stream = &self->exchange.conn->stream;
    if (!stream->sock.watch.peer_closed || !http1_body_is_done(&self->reader))
        return 0;
    if (self->exchange.status == 0)
        return self->probe_bytes < head_start.size ? HALF_CLOSED_PROBE_MS : 0;
    return stream->tls && !self->closed_before_reply ? CLOSED_IN_TLS_BODY_MS : HALF_CLOSED_BODY_MS;
}

/* Sends the next byte of the coming head. A client that is gone answers with a TCP reset, and one
 * that waits reads the same bytes as it would have without the probe. */
static void http1_probe(http1_request *self) {
    client_connection *conn = self->exchange.conn;
    byte_stream_write(&conn->stream, span_make(head_start.data + self->probe_bytes++, 1));
    task_defer(&conn->task);
}

static uint64_t draining_idle_ms(void) {
    return socket_turn_now() == TURN_OVER ? UPGRADED_IDLE_MS : DRAINING_IDLE_MS;
}

static void http1_set_timeout(client_connection *conn) {
    const http1_request *self = conn->state;
    const server_timeouts *timeouts = &server_options_now(conn->server)->timeouts;
    if (self && !self->exchange.reply)
        return; /* a head's deadline stands, however its bytes trickle in */
    if (byte_stream_queued(&conn->stream) > 0 || (self && self->upload_waits))
        client_set_stall_timeout(conn, timeouts->client_ms);
    else if (self)
        client_set_stall_timeout(conn, half_closed_timeout_ms(self));
    else if (conn->is_draining)
        client_set_stall_timeout(conn, MIN(timeouts->idle_ms, draining_idle_ms()));
    else
        client_set_stall_timeout(conn,
                                 conn->has_served ? timeouts->idle_ms : timeouts->request_head_ms);
}

/* The origin's task is running, so the failure is dealt with from the client's. */
static pull_status upload_fail(http1_request *self, refusal reason) {
    self->upload_failure = reason;
    task_defer(&self->exchange.conn->task);
    return PULL_FAILED;
}

static pull_status upload_peek(body *source, span *bytes) {
    http1_request *self = CONTAINER_OF(source, http1_request, upload);
    client_connection *conn = self->exchange.conn;
    while (self->upload_failure == REFUSAL_NONE) {
        http1_status status =
            http1_read_body(&self->reader, byte_stream_input(&conn->stream), bytes);
        io_status io = status == HTTP1_MORE
                           ? byte_stream_fill(&conn->stream, BYTE_STREAM_SLICE_BYTES)
                           : IO_FAILED;
        self->upload_waits = io == IO_WAIT;
        http1_set_timeout(conn);
        if (status == HTTP1_OK)
            return exchange_body_is_too_large(&self->exchange, bytes->size)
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
    http1_request *self = CONTAINER_OF(source, http1_request, upload);
    http1_consume_body(&self->reader, byte_stream_input(&self->exchange.conn->stream), size);
    self->exchange.bytes_received += size;
}

static void http1_release(client_connection *conn) {
    if (conn->state)
        exchange_end(conn->state);
    conn->state = NULL;
}

/* After an error of framing or timing, the next byte can no longer be trusted to begin a request.
 */
static void http1_refuse(http1_request *self, refusal reason) {
    self->reader.keep_alive = false;
    self->upload_waits = false;
    self->upload_failure = REFUSAL_NONE;
    exchange_refuse(&self->exchange, reason, self->reader.problem);
}

static progress http1_end(client_connection *conn, client_ending ending) {
    client_end(conn, ending);
    return PROGRESS_WAIT;
}

static progress http1_cut(http1_request *self) {
    return http1_end(self->exchange.conn,
                     self->framing == HTTP1_UNTIL_CLOSE ? ENDING_RESET : ENDING_CUT);
}

static progress http1_fill(client_connection *conn) {
    io_status status = byte_stream_fill(&conn->stream, 16 * KIB);
    if (status == IO_OK || status == IO_WAIT)
        return status == IO_OK ? PROGRESS_MORE : PROGRESS_WAIT;
    /* Replies to earlier requests may still be queued; if none is, a close_notify would go unread.
     */
    bool owes = byte_stream_queued(&conn->stream) > 0 && conn->stream.sock.error == 0;
    return http1_end(conn, owes || (status == IO_END && !conn->stream.sock.watch.peer_closed)
                               ? ENDING_AGREED
                               : ENDING_DROP);
}

static progress http1_begin_request(client_connection *conn) {
    if (buffer_size(byte_stream_input(&conn->stream)) == 0)
        return http1_fill(conn);
    http1_request *self = conn->state = exchange_create(conn, sizeof *self);
    request *req = self->exchange.req;
    self->exchange.reader = &conn->task;
    http1_reader_start_request(&self->reader, &request_options(req)->limits.head, &req->arena);
    return PROGRESS_MORE;
}

static progress http1_read_request(http1_request *self) {
    static const body_methods upload_methods = {upload_peek, upload_consume};
    client_connection *conn = self->exchange.conn;
    request *req = self->exchange.req;
    if (!conn->has_served && http2_server_is_wanted(conn)) {
        http1_release(conn);
        http2_server_start(conn);
        task_defer(&conn->task);
        return PROGRESS_WAIT;
    }
    http1_status status =
        http1_read_head(&self->reader, byte_stream_input(&conn->stream), &req->head);
    if (status == HTTP1_MORE) {
        if (!self->has_head_deadline) {
            self->has_head_deadline = true;
            conn->stall_timeout_ms = 0;
            timer_set(&conn->timer, request_options(req)->timeouts.request_head_ms);
        }
        return http1_fill(conn);
    }
    byte_stream_rest(&conn->stream);
    if (status != HTTP1_OK) {
        http1_refuse(self, refusal_of(status));
        return PROGRESS_MORE;
    }
    if (!http1_body_is_done(&self->reader)) {
        self->upload = (body){.methods = &upload_methods, .trailers = &self->reader.trailers};
        req->body = &self->upload;
    }
    exchange_start(&self->exchange);
    return PROGRESS_MORE;
}

static progress http1_finish_reply(http1_request *self) {
    client_connection *conn = self->exchange.conn;
    if (!self->keeps_alive) {
        bool is_agreed = !self->reader.keep_alive && self->reader.problem == NULL &&
                         http1_body_is_done(&self->reader);
        return http1_end(conn, is_agreed ? ENDING_AGREED : ENDING_LINGER);
    }
    http1_release(conn);
    conn->has_served = true;
    bool is_pipelining = buffer_size(byte_stream_input(&conn->stream)) > 0;
    if (is_pipelining || !byte_stream_postpone_flush(&conn->stream))
        return PROGRESS_MORE;
    task_defer(&conn->task);
    return PROGRESS_DEFERRED;
}

static void http1_write_final_head(http1_request *self, buffer *out, const http_head *head) {
    bool is_old = self->exchange.req->head.version == HTTP_1_0;
    bool has_length = head->content_length != HTTP_LENGTH_UNKNOWN;
    if (!has_length && self->exchange.sends_body)
        self->framing = is_old ? HTTP1_UNTIL_CLOSE : HTTP1_CHUNKED;
    bool was_malformed = head->status == 400 && self->exchange.reply->is_local;
    self->keeps_alive = self->reader.keep_alive && http1_body_is_done(&self->reader) &&
                        self->framing != HTTP1_UNTIL_CLOSE && !self->exchange.conn->is_draining &&
                        !was_malformed;

    if (!self->keeps_alive || is_old)
        http1_write_field(out, SPAN("Connection"),
                          self->keeps_alive ? SPAN("keep-alive") : SPAN("close"));
    if (has_length || self->framing == HTTP1_CHUNKED)
        http1_end_head(out, head->content_length);
    else
        http1_end_head_unframed(out);
}

/* The status line and the fields, less what probes have sent of them. */
static void http1_begin_head(http1_request *self, buffer *out, const http_head *head) {
    if (self->probe_bytes == 0) {
        http1_write_response(out, head);
        return;
    }
    buffer whole = {0};
    http1_write_response(&whole, head);
    ASSERT(span_starts_with(buffer_span(&whole), head_start));
    buffer_append(out, span_after(buffer_span(&whole), self->probe_bytes));
    buffer_free(&whole);
    self->probe_bytes = 0;
}

static progress http1_write_head(http1_request *self) {
    http_head *head;
    if (exchange_head(&self->exchange, &head) == PULL_WAIT)
        return PROGRESS_WAIT;
    if (head->status < 200 && self->exchange.req->head.version == HTTP_1_0)
        return PROGRESS_MORE; /* RFC 9110 §15.2 */
    byte_stream *stream = &self->exchange.conn->stream;
    buffer *out = byte_stream_output(stream);
    http1_begin_head(self, out, head);
    if (head->status >= 200) {
        self->closed_before_reply = stream->sock.watch.peer_closed;
        http1_write_final_head(self, out, head);
        return self->exchange.sends_body ? PROGRESS_MORE : http1_finish_reply(self);
    }
    http1_end_head_unframed(out);
    if (head->status != 101)
        return PROGRESS_MORE;
    tunnel_adopt(&self->exchange);
    return PROGRESS_WAIT;
}

static progress http1_write_body(http1_request *self) {
    byte_stream *stream = &self->exchange.conn->stream;
    body *content = &self->exchange.reply->body;
    span bytes;
    switch (body_peek(content, &bytes)) {
    case PULL_READY:
        bytes = span_first(bytes, byte_stream_slice_size(stream));
        if (self->framing == HTTP1_CHUNKED)
            http1_write_chunk(byte_stream_output(stream), bytes);
        else
            byte_stream_write(stream, bytes);
        exchange_consume(&self->exchange, bytes.size);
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

static progress http1_step(client_connection *conn) {
    http1_request *self = conn->state;
    if (!self)
        return http1_begin_request(conn);
    if (!self->exchange.reply)
        return http1_read_request(self);
    if (self->upload_failure != REFUSAL_NONE) {
        if (self->exchange.status != 0)
            return http1_cut(self);
        http1_refuse(self, self->upload_failure);
    }
    return self->exchange.status == 0 ? http1_write_head(self) : http1_write_body(self);
}

static const client_protocol http1_protocol;

static void http1_serve(client_connection *conn) {
    byte_stream *stream = &conn->stream;
    http1_request *waiting = conn->state;
    if (!waiting && byte_stream_read_ahead(stream, CLIENT_READ_AHEAD_BYTES)) {
        task_defer(&conn->task);
        return;
    }
    if (waiting && waiting->upload_waits && stream->sock.watch.readable) {
        waiting->upload_waits = false;
        body_wake(&waiting->upload);
    }

    progress last = PROGRESS_MORE;
    io_status sent = IO_OK;
    for (int i = 0; i < FLUSHES_PER_RUN && last == PROGRESS_MORE && sent == IO_OK; i++) {
        while (last == PROGRESS_MORE && !byte_stream_is_full(stream))
            last = http1_step(conn);
        if (last == PROGRESS_DEFERRED || conn->ending != ENDING_NONE ||
            conn->protocol != &http1_protocol)
            return;
        sent = byte_stream_flush(stream);
    }
    if (sent == IO_FAILED || stream->sock.watch.broken)
        client_end(conn, ENDING_DROP);
    else if (last == PROGRESS_MORE && sent == IO_OK)
        task_defer(&conn->task);
    http1_set_timeout(conn);
}

static void http1_expire(client_connection *conn) {
    http1_request *self = conn->state;
    bool awaits_head = self && !self->exchange.reply;
    if (!awaits_head && conn->stall_timeout_ms == 0)
        return;
    if (conn->stream.has_postponed_flush) {
        conn->stall_timeout_ms = 0; /* the run that flushes sets the next timeout */
    } else if (byte_stream_queued(&conn->stream) > 0) {
        log_limited(LOG_INFO, "closing %s: it stopped reading (see proxy.timeouts.client)",
                    conn->peer_text.text);
        socket_reset_on_close(conn->stream.sock.watch.fd);
        client_end(conn, ENDING_DROP);
    } else if (!self || (awaits_head && buffer_size(byte_stream_input(&conn->stream)) == 0)) {
        client_end(conn, ENDING_AGREED); /* empty lines alone begin no request */
    } else if (awaits_head || (self->upload_waits && self->exchange.status == 0)) {
        http1_refuse(self, awaits_head ? REFUSAL_SLOW_HEAD : REFUSAL_SLOW_BODY);
        task_defer(&conn->task);
    } else if (self->exchange.status == 0 && half_closed_timeout_ms(self) > 0) {
        http1_probe(self);
    } else {
        http1_cut(self);
    }
}

static const client_protocol http1_protocol = {http1_serve, http1_expire, http1_release};

void http1_server_start(client_connection *conn) {
    conn->protocol = &http1_protocol;
}
