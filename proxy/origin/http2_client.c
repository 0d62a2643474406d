#include "proxy/origin/http2_client.h"

#include "base/core/memory.h"
#include "base/telemetry/metrics.h"
#include "proxy/origin/counters.h"
#include "proxy/origin/dial.h"
#include "proxy/origin/dropped_call.h"

enum {
    /* Whatever the server allows: one lost packet or connection should not touch more. */
    MOST_STREAMS = 256,
    /* The streams' windows bound what is buffered. */
    CONNECTION_WINDOW_BYTES = 1 << 30,
    STEPS_PER_RUN = 8,
    /* An unanswered PING, or a closed window, keeps new streams away after this long. */
    STUCK_MS = 1000,
    /* So do this many frames, since a cancelled request stays queued until the server reads. */
    MOST_QUEUED_FRAMES = 4 * MOST_STREAMS,
    /* Above what proxy.limits.header_size can allow, so that the setting decides. */
    MOST_HEAD_FRAMES = 128,
    MOST_SENT_HEAD_BYTES = 4 * 1024 * 1024,
};

METRIC_COUNTER(ping_timeouts, METRICS_PROXY, "tlsfarm_origin_ping_timeouts_total",
               "HTTP/2 connections to origins that were closed for not answering a PING.");

static uint64_t client_now_ms(const http2_client *self) {
    return loop_now_ms(self->session.task->loop);
}

static http2_client *client_of(const http2_client_stream *stream) {
    return CONTAINER_OF(stream->session, http2_client, session);
}

static http2_client_stream *stream_of(nghttp2_session *nghttp2, int32_t id) {
    return nghttp2_session_get_stream_user_data(nghttp2, id);
}

/* `cause` must last as long as the connection. */
static void client_fail(http2_client *self, refusal reason, const char *cause) {
    if (self->failure != REFUSAL_NONE)
        return;
    bool is_first_frame =
        reason == REFUSAL_ORIGIN_MALFORMED && self->phase == HTTP2_CLIENT_AWAITING_SETTINGS;
    self->failure = reason;
    self->cause = is_first_frame ? "it does not speak HTTP/2 (see pool.protocol)" : cause;
    self->is_retired = true;
    task_defer(self->session.task);
}

/* ---- PINGs ---- */

static uint64_t client_ping_deadline_ms(const http2_client *self) {
    const ping_schedule *pings = &self->pings;
    if (!pings->awaits_answer)
        return ping_schedule_next_ms(pings, self->session.stream_count > 0);
    /* The answer may be queued behind data that is still arriving. */
    return MAX(pings->pinged_ms, pings->heard_ms) + self->server->origin->ping.timeout_ms;
}

static void client_set_ping_timer(http2_client *self) {
    uint64_t due_ms = client_ping_deadline_ms(self), now_ms = client_now_ms(self);
    if (due_ms == PING_NEVER)
        timer_stop(&self->timer);
    else
        timer_set(&self->timer, MAX(due_ms, now_ms) - now_ms);
}

static void client_ping(http2_client *self) {
    if (self->pings.awaits_answer)
        return;
    ping_schedule_note_ping(&self->pings, client_now_ms(self));
    self->pinged_id = self->last_sent_id;
    nghttp2_submit_ping(self->session.nghttp2, NGHTTP2_FLAG_NONE, NULL);
    task_defer(self->session.task);
}

static void client_timer_expired(loop_timer *timer) {
    http2_client *self = CONTAINER_OF(timer, http2_client, timer);
    if (self->phase == HTTP2_CLIENT_DIALLING) {
        client_fail(self, REFUSAL_ORIGIN_CONNECT_TIMEOUT, "no connection in time");
    } else if (self->phase == HTTP2_CLIENT_AWAITING_SETTINGS) {
        client_fail(self, REFUSAL_ORIGIN_CONNECT_TIMEOUT, "no HTTP/2 SETTINGS in time");
    } else if (client_ping_deadline_ms(self) > client_now_ms(self)) {
        client_set_ping_timer(self);
    } else if (self->pings.awaits_answer) {
        metric_add(&ping_timeouts, 1);
        client_fail(self, REFUSAL_ORIGIN_CLOSED, "no answer to a PING (see pool.ping_timeout)");
    } else {
        client_ping(self);
    }
}

/* A server reads frames in order. When it answers a PING, it has seen every earlier request. */
void http2_client_confirm(http2_client_stream *stream) {
    http2_client *self = client_of(stream);
    bool is_covered = !self->pings.awaits_answer && stream->id <= self->pinged_id;
    stream->awaits_confirmation = !is_covered && ping_schedule_allows_extra(&self->pings);
    if (stream->awaits_confirmation) {
        client_ping(self);
    } else {
        stream->is_confirmed = true;
        body_wake(stream->upload);
    }
}

static void client_take_ping_answer(http2_client *self) {
    self->pings.awaits_answer = false;
    self->is_suspect = false;
    /* The list is in the order of the IDs, so those that this PING covers come first. */
    LIST_EACH (link, &self->session.streams) {
        http2_client_stream *stream = CONTAINER_OF(link, http2_client_stream, link);
        if (stream->awaits_confirmation)
            http2_client_confirm(stream);
    }
}

void http2_client_suspect(const http2_client_stream *stream) {
    http2_client *self = client_of(stream);
    if (self->pings.heard_ms > stream->active_ms)
        return;
    self->is_suspect = true;
    if (ping_schedule_allows_extra(&self->pings))
        client_ping(self);
    else
        self->is_retired = true;
}

bool http2_client_is_stuck(const http2_client *client) {
    const ping_schedule *pings = &client->pings;
    uint64_t now_ms = client_now_ms(client);
    return client->is_suspect ||
           nghttp2_session_get_outbound_queue_size(client->session.nghttp2) > MOST_QUEUED_FRAMES ||
           (pings->awaits_answer && now_ms - MAX(pings->pinged_ms, pings->heard_ms) >= STUCK_MS) ||
           (client->blocked_since_ms != 0 && now_ms - client->blocked_since_ms >= STUCK_MS);
}

/* ---- Streams ---- */

size_t http2_client_stream_limit(const http2_client *client) {
    uint32_t allowed = nghttp2_session_get_remote_settings(client->session.nghttp2,
                                                           NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS);
    return MIN(allowed, MOST_STREAMS);
}

static void client_send_stream(http2_client *self, http2_client_stream *stream) {
    http2_client_stream_send(stream, self->stream.tls != NULL);
    self->is_retired |= !nghttp2_session_check_request_allowed(self->session.nghttp2);
}

void http2_client_add(http2_client *client, http2_client_stream *stream) {
    client->pings.carries_grpc |= stream->is_grpc;
    http2_client_stream_join(stream, &client->session);
    if (client->phase == HTTP2_CLIENT_OPEN)
        client_send_stream(client, stream);
}

/* Declines the requests that have yet to leave, but for those among the first `kept` streams. */
static void client_decline_unsent(http2_client *self, size_t kept, const char *cause) {
    size_t place = 0;
    LIST_EACH (link, &self->session.streams) {
        http2_client_stream *stream = CONTAINER_OF(link, http2_client_stream, link);
        if (++place > kept && !stream->was_sent)
            http2_client_stream_abort(stream, REFUSAL_ORIGIN_DECLINED, cause);
    }
}

static void client_take_settings(http2_client *self) {
    client_decline_unsent(self, http2_client_stream_limit(self), "it allows no more streams");
    if (self->phase == HTTP2_CLIENT_OPEN)
        return;
    self->phase = HTTP2_CLIENT_OPEN;
    LIST_EACH (link, &self->session.streams)
        client_send_stream(self, CONTAINER_OF(link, http2_client_stream, link));
}

/* nghttp2 goes on to close the sent streams that the GOAWAY leaves out, as refused. */
static void client_take_goaway(http2_client *self, const nghttp2_goaway *goaway) {
    self->is_retired = true;
    if (goaway->error_code == NGHTTP2_NO_ERROR)
        self->server->goaway_ms = client_now_ms(self);
    else
        self->goaway_error = goaway->error_code;
    dropped_call_take_goaway(&self->session, goaway);
    client_decline_unsent(self, 0, "it is closing the connection");
}

static refusal refusal_of_reset(uint32_t error) {
    switch (error) {
    case NGHTTP2_REFUSED_STREAM:
        return REFUSAL_ORIGIN_DECLINED;
    case NGHTTP2_CANCEL:
        return REFUSAL_ORIGIN_CANCELLED;
    case NGHTTP2_ENHANCE_YOUR_CALM:
        return REFUSAL_ORIGIN_OVERLOADED;
    default:
        return REFUSAL_ORIGIN_RESET;
    }
}

/* ---- nghttp2's callbacks. A stream that has left is NULL in them. ---- */

static int on_header(nghttp2_session *nghttp2, const nghttp2_frame *frame, const uint8_t *name,
                     size_t name_size, const uint8_t *value, size_t value_size, uint8_t flags,
                     void *context) {
    (void)flags, (void)context;
    http2_client_stream *stream = stream_of(nghttp2, frame->hd.stream_id);
    if (stream)
        http2_client_stream_take_field(stream, span_make(name, name_size),
                                       span_trim(span_make(value, value_size)));
    return stream && stream->session ? 0 : NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
}

/* The connection's window reopens at once, so that a stalled stream blocks no other. */
static int on_data(nghttp2_session *nghttp2, uint8_t flags, int32_t id, const uint8_t *bytes,
                   size_t size, void *context) {
    (void)flags, (void)context;
    http2_client_stream *stream = stream_of(nghttp2, id);
    if (stream)
        http2_client_stream_take_data(stream, span_make(bytes, size));
    return nghttp2_session_consume_connection(nghttp2, size) == 0 ? 0
                                                                  : NGHTTP2_ERR_CALLBACK_FAILURE;
}

static void client_take_stream_frame(http2_client *self, const nghttp2_frame *frame) {
    if (frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA)
        ping_schedule_note_reply(&self->pings);
    http2_client_stream *stream = stream_of(self->session.nghttp2, frame->hd.stream_id);
    if (!stream)
        return;
    if (frame->hd.type == NGHTTP2_RST_STREAM) {
        uint32_t error = frame->rst_stream.error_code;
        http2_client_stream_leave(stream, refusal_of_reset(error), nghttp2_http2_strerror(error));
    }
    if (frame->hd.type == NGHTTP2_HEADERS)
        http2_client_stream_end_fields(stream);
    if (http2_frame_ends_stream(frame) && stream->has_final_head)
        http2_client_stream_end_reply(stream);
    if (frame->hd.type == NGHTTP2_HEADERS && stream->has_final_head)
        dropped_call_take_fields(stream);
}

static int on_frame_received(nghttp2_session *nghttp2, const nghttp2_frame *frame, void *context) {
    (void)nghttp2;
    http2_client *self = context;
    bool is_ack = frame->hd.flags & NGHTTP2_FLAG_ACK;
    if (frame->hd.stream_id != 0)
        client_take_stream_frame(self, frame);
    else if (frame->hd.type == NGHTTP2_SETTINGS && !is_ack)
        client_take_settings(self);
    else if (frame->hd.type == NGHTTP2_PING && is_ack)
        client_take_ping_answer(self);
    else if (frame->hd.type == NGHTTP2_GOAWAY)
        client_take_goaway(self, &frame->goaway);
    return 0;
}

static int on_frame_sent(nghttp2_session *nghttp2, const nghttp2_frame *frame, void *context) {
    http2_client *self = context;
    if (frame->hd.type == NGHTTP2_GOAWAY && frame->goaway.error_code != NGHTTP2_NO_ERROR)
        client_fail(self, REFUSAL_ORIGIN_MALFORMED,
                    nghttp2_http2_strerror(frame->goaway.error_code));
    if (frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA)
        ping_schedule_note_request(&self->pings, client_now_ms(self));
    if (frame->hd.type != NGHTTP2_HEADERS || frame->headers.cat != NGHTTP2_HCAT_REQUEST)
        return 0;
    self->last_sent_id = frame->hd.stream_id;
    http2_client_stream *stream = stream_of(nghttp2, frame->hd.stream_id);
    if (!stream)
        return 0;
    stream->was_sent = true;
    stream->sent_ms = client_now_ms(self);
    if (!stream->is_health_check)
        origin_count_request();
    return 0;
}

/* A stream that is still here, with no whole reply, was closed by nghttp2 itself: after a GOAWAY,
 * or for breaking the protocol. */
static int on_stream_close(nghttp2_session *nghttp2, int32_t id, uint32_t error, void *context) {
    (void)context;
    http2_client_stream *stream = stream_of(nghttp2, id);
    if (stream && error == NGHTTP2_REFUSED_STREAM)
        http2_client_stream_leave(stream, REFUSAL_ORIGIN_DECLINED, "it is closing the connection");
    else if (stream)
        http2_client_stream_leave(stream, REFUSAL_ORIGIN_MALFORMED, nghttp2_http2_strerror(error));
    return 0;
}

static nghttp2_session *create_nghttp2(http2_client *self) {
    nghttp2_session_callbacks *callbacks;
    nghttp2_option *options;
    if (nghttp2_session_callbacks_new(&callbacks) != 0 || nghttp2_option_new(&options) != 0)
        memory_fail();
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame_received);
    nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, on_frame_sent);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_close);
    nghttp2_option_set_no_auto_window_update(options, true);
    /* We trim blanks around a value, as in HTTP/1. */
    nghttp2_option_set_no_rfc9113_leading_and_trailing_ws_validation(options, true);
    nghttp2_option_set_max_continuations(options, MOST_HEAD_FRAMES);
    nghttp2_option_set_max_send_header_block_length(options, MOST_SENT_HEAD_BYTES);

    nghttp2_session *nghttp2;
    nghttp2_mem allocator = http2_allocator();
    const nghttp2_settings_entry announced[] = {
        {NGHTTP2_SETTINGS_ENABLE_PUSH, 0},
        {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, HTTP2_CLIENT_WINDOW_BYTES},
    };
    if (nghttp2_session_client_new3(&nghttp2, callbacks, self, options, &allocator) != 0 ||
        nghttp2_submit_settings(nghttp2, NGHTTP2_FLAG_NONE, announced, COUNT_OF(announced)) != 0 ||
        nghttp2_session_set_local_window_size(nghttp2, NGHTTP2_FLAG_NONE, 0,
                                              CONNECTION_WINDOW_BYTES) != 0)
        memory_fail();
    nghttp2_session_callbacks_del(callbacks);
    nghttp2_option_del(options);
    return nghttp2;
}

/* ---- The socket ---- */

static void client_dial(http2_client *self) {
    byte_stream *stream = &self->stream;
    io_status status = dial_continue_http2(stream, self->server->origin);
    if (status == IO_FAILED)
        client_fail(self, stream->tls ? REFUSAL_ORIGIN_TLS : REFUSAL_ORIGIN_UNREACHABLE,
                    byte_stream_error(stream));
    else if (status == IO_OK && stream->tls &&
             !span_equal(tls_connection_protocol(stream->tls), SPAN("h2")))
        client_fail(self, REFUSAL_ORIGIN_TLS,
                    "it does not offer HTTP/2 by ALPN (see pool.protocol)");
    else if (status == IO_OK)
        self->phase = HTTP2_CLIENT_AWAITING_SETTINGS;
}

static void client_lose_socket(http2_client *self) {
    const byte_stream *stream = &self->stream;
    if (self->goaway_error != NGHTTP2_NO_ERROR)
        client_fail(self, REFUSAL_ORIGIN_CLOSED, nghttp2_http2_strerror(self->goaway_error));
    else if (self->phase == HTTP2_CLIENT_OPEN)
        client_fail(self, REFUSAL_ORIGIN_CLOSED, byte_stream_error(stream));
    else if (stream->tls && stream->sock.error == 0 && !byte_stream_was_cut(stream))
        client_fail(self, REFUSAL_ORIGIN_TLS, byte_stream_error(stream)); /* a TLS 1.3 alert */
    else
        client_fail(self, REFUSAL_ORIGIN_UNREACHABLE,
                    "it hung up before it sent HTTP/2 SETTINGS (see pool.protocol)");
}

/* True if there may be more to read. The streams' windows bound what this can buffer. */
static bool client_receive(http2_client *self) {
    byte_stream *stream = &self->stream;
    io_status status = byte_stream_fill(stream, BYTE_STREAM_SLICE_BYTES);
    if (status != IO_OK) {
        if (status != IO_WAIT)
            client_lose_socket(self);
        return false;
    }
    ping_schedule_note_bytes(&self->pings, client_now_ms(self));
    span bytes = buffer_span(byte_stream_input(stream));
    ssize_t taken =
        nghttp2_session_mem_recv(self->session.nghttp2, (const uint8_t *)bytes.data, bytes.size);
    buffer_free(byte_stream_input(stream));
    if (taken < 0)
        client_fail(self, REFUSAL_ORIGIN_MALFORMED, nghttp2_strerror((int)taken));
    return taken >= 0;
}

/* IO_OK if there may be more to send at once. */
static io_status client_send(http2_client *self) {
    byte_stream *stream = &self->stream;
    while (!byte_stream_is_full(stream)) {
        const uint8_t *bytes;
        ssize_t size = nghttp2_session_mem_send(self->session.nghttp2, &bytes);
        if (size < 0)
            client_fail(self, REFUSAL_ORIGIN_CLOSED, nghttp2_strerror((int)size));
        if (size <= 0)
            break;
        byte_stream_write(stream, span_make(bytes, (size_t)size));
    }
    bool has_more = byte_stream_is_full(stream) && self->failure == REFUSAL_NONE;
    io_status status = byte_stream_flush(stream);
    return status == IO_OK && !has_more ? IO_WAIT : status;
}

/* Whole replies, and a GOAWAY that says which requests were never begun, may wait to be read. */
static void client_read_to_end(http2_client *self) {
    self->stream.sock.watch.readable = self->stream.sock.watch.peer_closed = true;
    while (self->failure == REFUSAL_NONE && client_receive(self))
        continue;
    client_lose_socket(self);
}

static void client_move_frames(http2_client *self) {
    nghttp2_session *nghttp2 = self->session.nghttp2;
    bool has_input = true;
    for (int i = 0; i < STEPS_PER_RUN && has_input; i++)
        has_input = client_receive(self);
    io_status sent = IO_OK;
    for (int i = 0; i < STEPS_PER_RUN && sent == IO_OK && self->failure == REFUSAL_NONE; i++)
        sent = client_send(self);
    if (sent == IO_FAILED)
        client_read_to_end(self);
    if (self->failure != REFUSAL_NONE)
        return;
    if (!nghttp2_session_want_read(nghttp2) && !nghttp2_session_want_write(nghttp2))
        client_fail(self, REFUSAL_ORIGIN_CLOSED, "the connection was closed");
    if (has_input || sent == IO_OK)
        task_defer(self->session.task);

    if (nghttp2_session_get_remote_window_size(nghttp2) > 0)
        self->blocked_since_ms = 0;
    else if (self->blocked_since_ms == 0)
        self->blocked_since_ms = client_now_ms(self);
    if (self->phase == HTTP2_CLIENT_OPEN)
        client_set_ping_timer(self);
}

bool http2_client_run(http2_client *client) {
    if (client->failure == REFUSAL_NONE && client->phase == HTTP2_CLIENT_DIALLING)
        client_dial(client);
    if (client->failure == REFUSAL_NONE && client->phase != HTTP2_CLIENT_DIALLING)
        client_move_frames(client);
    return client->failure == REFUSAL_NONE;
}

bool http2_client_open(http2_client *client, origin_server *server, loop_task *task,
                       uint64_t connect_timeout_ms, const address *source,
                       const address *destination) {
    *client = (http2_client){.session.task = task,
                             .server = server,
                             .pings.interval_ms = server->origin->ping.interval_ms};
    if (!dial_start(&client->stream, server, task, source, destination))
        return false;
    list_init(&client->session.streams);
    client->session.nghttp2 = create_nghttp2(client);
    timer_init(&client->timer, task->loop, client_timer_expired);
    timer_set(&client->timer, connect_timeout_ms);
    return true;
}

/* RFC 9113 §9.1. Nothing waits for this to be sent. */
static void client_say_goodbye(http2_client *self) {
    nghttp2_session_terminate_session(self->session.nghttp2, NGHTTP2_NO_ERROR);
    client_send(self);
    byte_stream_finish(&self->stream);
    byte_stream_flush(&self->stream);
}

void http2_client_close(http2_client *client) {
    if (client->failure == REFUSAL_NONE && client->phase == HTTP2_CLIENT_OPEN)
        client_say_goodbye(client);
    client_fail(client, REFUSAL_ORIGIN_CLOSED, "the proxy closed the connection");
    nghttp2_session_del(client->session.nghttp2);
    client->session.nghttp2 = NULL;
    LIST_EACH (link, &client->session.streams)
        http2_client_stream_leave(CONTAINER_OF(link, http2_client_stream, link), client->failure,
                                  client->cause);
    byte_stream_close(&client->stream);
    timer_stop(&client->timer);
}
