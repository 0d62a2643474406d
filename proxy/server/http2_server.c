#include "proxy/server/http2_server.h"

#include "base/core/memory.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/server/http2_frame_watch.h"
#include "proxy/server/http2_stream.h"

enum {
    /* Between the two GOAWAYs of a drain, if the client does not answer our PING sooner. */
    GOAWAY_GRACE_MS = 1000,
    STEPS_PER_RUN = 8,
    MOST_FRAMES_PER_READ = 4096, /* of 9 bytes each, in two TLS records */
};

typedef enum violation {
    VIOLATION_RESETS,
    VIOLATION_HEADER_FRAMES,
    VIOLATION_HEADER_SIZE,
    VIOLATION_SLOW_HEAD,
    VIOLATION_PROTOCOL
} violation;
static const char *const violation_names[] = {"resets", "header_frames", "header_size",
                                              "request_head", "protocol"};
METRIC_COUNTER_BY(violations, METRICS_PROXY, "tlsfarm_http2_connections_dismissed_total",
                  "HTTP/2 connections closed for passing a limit or breaking the protocol.",
                  "reason", violation_names);

typedef enum goaway_phase { GOAWAY_NOT_SENT, GOAWAY_NOTICE_SENT, GOAWAY_FINAL_SENT } goaway_phase;

typedef struct http2_server {
    http2_connection http2;
    goaway_phase goaway;
    http2_stream *reading_fields; /* whose fields arrived last */
    bool came_during_drain, has_violated, was_busy, has_new_streams;
    bool has_sent_error;      /* a GOAWAY with an error has gone out, and nothing may follow it */
    int64_t field_bytes_left; /* before the present head ends the connection */
    frame_watch frames;
    uint64_t flushed_ms; /* when the queue was last empty or moving */
} http2_server;

static uint64_t http2_now_ms(const http2_server *self) {
    return loop_now_ms(self->http2.group.conn->task.loop);
}

static const server_options *http2_options(const http2_server *self) {
    return server_options_now(self->http2.group.conn->server);
}

static void http2_note_violation(http2_server *self, violation reason, const char *cause) {
    static log_limit limits[COUNT_OF(violation_names)];
    if (self->has_violated)
        return;
    self->has_violated = true;
    metric_add_at(&violations, reason, 1);
    log_write_limited(&limits[reason], LOG_WARNING, "closing HTTP/2 with %s: %s",
                      self->http2.group.conn->peer_text.text, cause);
}

/* This may run inside nghttp2, which then reads on to the end of what it was given. Our GOAWAY is
 * queued at once, ahead of any that the rest provokes. */
static void http2_close_with_error(http2_server *self, violation reason, uint32_t error,
                                   const char *cause) {
    if (self->has_violated)
        return;
    nghttp2_session *nghttp2 = self->http2.nghttp2;
    http2_note_violation(self, reason, cause);
    nghttp2_submit_goaway(nghttp2, NGHTTP2_FLAG_NONE,
                          nghttp2_session_get_last_proc_stream_id(nghttp2), error, NULL, 0);
    task_defer(&self->http2.group.conn->task);
}

static void http2_close_for_violation(http2_server *self, violation reason, const char *cause) {
    http2_close_with_error(self, reason, NGHTTP2_ENHANCE_YOUR_CALM, cause);
}

/* Streams that were open go on; later ones are refused, and so can be retried elsewhere. */
static void http2_send_final_goaway(http2_server *self) {
    nghttp2_session *nghttp2 = self->http2.nghttp2;
    self->goaway = GOAWAY_FINAL_SENT;
    nghttp2_submit_goaway(nghttp2, NGHTTP2_FLAG_NONE,
                          nghttp2_session_get_last_proc_stream_id(nghttp2), NGHTTP2_NO_ERROR, NULL,
                          0);
    task_defer(&self->http2.group.conn->task);
}

static http2_stream *stream_of(nghttp2_session *nghttp2, int32_t id) {
    return nghttp2_session_get_stream_user_data(nghttp2, id);
}

static int on_begin_headers(nghttp2_session *nghttp2, const nghttp2_frame *frame, void *context) {
    http2_server *self = context;
    int32_t id = frame->hd.stream_id;
    const http1_limits *limits = &http2_options(self)->limits.head;
    self->field_bytes_left = (int64_t)stream_most_decoded_bytes(limits);
    if (frame->headers.cat == NGHTTP2_HCAT_REQUEST) {
        nghttp2_session_set_stream_user_data(
            nghttp2, id, self->reading_fields = http2_stream_open(&self->http2, id));
        self->http2.group.conn->has_served = true;
        self->has_new_streams = true;
    } else {
        self->reading_fields = stream_of(nghttp2, id);
    }
    return 0;
}

static int on_header(nghttp2_session *nghttp2, const nghttp2_frame *frame, const uint8_t *name,
                     size_t name_size, const uint8_t *value, size_t value_size, uint8_t flags,
                     void *context) {
    (void)nghttp2, (void)frame, (void)flags;
    http2_server *self = context;
    self->field_bytes_left -= (int64_t)(name_size + value_size + STREAM_FIELD_OVERHEAD_BYTES);
    if (self->field_bytes_left < 0)
        http2_close_for_violation(self, VIOLATION_HEADER_SIZE,
                                  "a head far over its limit (see proxy.limits.header_size)");
    else if (self->reading_fields && name_size > 0)
        client_stream_take_field(&self->reading_fields->common, span_make(name, name_size),
                                 span_make(value, value_size));
    return self->has_violated ? NGHTTP2_ERR_PAUSE : 0; /* the rest is never read */
}

static int on_data(nghttp2_session *nghttp2, uint8_t flags, int32_t id, const uint8_t *bytes,
                   size_t size, void *context) {
    (void)flags, (void)context;
    http2_stream *stream = stream_of(nghttp2, id);
    if (stream)
        client_stream_take_data(&stream->common, span_make(bytes, size));
    return nghttp2_session_consume_connection(nghttp2, size) == 0 ? 0
                                                                  : NGHTTP2_ERR_CALLBACK_FAILURE;
}

static int on_frame_received(nghttp2_session *nghttp2, const nghttp2_frame *frame, void *context) {
    http2_server *self = context;
    if (frame->hd.type == NGHTTP2_PING && frame->hd.flags & NGHTTP2_FLAG_ACK &&
        self->goaway == GOAWAY_NOTICE_SENT)
        http2_send_final_goaway(self);
    http2_stream *stream = stream_of(nghttp2, frame->hd.stream_id);
    if (stream && frame->hd.type == NGHTTP2_HEADERS)
        client_stream_end_fields(&stream->common);
    if (stream && http2_frame_ends_stream(frame))
        client_stream_end_upload(&stream->common);
    return 0;
}

/* The codes that are passed over here are those of our own resets. Any
 * other is nghttp2 refusing a request, perhaps before we have heard of its stream. */
static void http2_note_sent_reset(http2_server *self, int32_t id, uint32_t error) {
    if (error == NGHTTP2_NO_ERROR || error == NGHTTP2_CANCEL || error == NGHTTP2_INTERNAL_ERROR ||
        error == NGHTTP2_STREAM_CLOSED)
        return;
    http2_stream *known = stream_of(self->http2.nghttp2, id);
    http2_stream *stream = known ? known : http2_stream_open(&self->http2, id);
    client_stream_note_refusal(&stream->common,
                               error == NGHTTP2_REFUSED_STREAM ? REFUSAL_TOO_MANY_STREAMS
                                                               : REFUSAL_MALFORMED,
                               nghttp2_http2_strerror(error));
    if (!known)
        http2_stream_close(stream);
}

static int on_frame_sent(nghttp2_session *nghttp2, const nghttp2_frame *frame, void *context) {
    http2_server *self = context;
    if (frame->hd.type == NGHTTP2_GOAWAY && frame->goaway.error_code != NGHTTP2_NO_ERROR) {
        http2_note_violation(self, VIOLATION_PROTOCOL,
                             nghttp2_http2_strerror(frame->goaway.error_code));
        self->has_sent_error = true;
    }
    if (frame->hd.type == NGHTTP2_RST_STREAM)
        http2_note_sent_reset(self, frame->hd.stream_id, frame->rst_stream.error_code);
    http2_stream *stream =
        http2_frame_ends_stream(frame) ? stream_of(nghttp2, frame->hd.stream_id) : NULL;
    if (stream && !stream->common.upload_ended)
        http2_stream_linger(stream);
    return 0;
}

/* Otherwise the client would wait for ever for a head that could not be encoded. */
static int on_frame_not_sent(nghttp2_session *nghttp2, const nghttp2_frame *frame, int error,
                             void *context) {
    (void)context;
    if (frame->hd.type == NGHTTP2_HEADERS && error == NGHTTP2_ERR_FRAME_SIZE_ERROR)
        nghttp2_submit_rst_stream(nghttp2, NGHTTP2_FLAG_NONE, frame->hd.stream_id,
                                  NGHTTP2_INTERNAL_ERROR);
    return 0;
}

/* Whether the client reset the stream or made us do it, it has cost us work for nothing. */
static void http2_count_reset(http2_server *self) {
    if (!stream_group_count_reset(&self->http2.group))
        http2_close_for_violation(self, VIOLATION_RESETS,
                                  "too many streams abandoned (see proxy.limits.resets)");
}

static int on_stream_close(nghttp2_session *nghttp2, int32_t id, uint32_t error, void *context) {
    (void)error;
    http2_server *self = context;
    http2_stream *stream = stream_of(nghttp2, id);
    if (!stream)
        return 0;
    if (client_stream_is_abandoned(&stream->common))
        http2_count_reset(self);
    if (self->reading_fields == stream)
        self->reading_fields = NULL;
    http2_stream_close(stream);
    return 0;
}

static int on_send_data(nghttp2_session *nghttp2, nghttp2_frame *frame, const uint8_t *frame_head,
                        size_t size, nghttp2_data_source *source, void *context) {
    (void)nghttp2, (void)frame, (void)size;
    const http2_server *self = context;
    http2_stream_write_data(source->ptr, frame_head);
    return byte_stream_is_full(&self->http2.group.conn->stream) ? NGHTTP2_ERR_PAUSE : 0;
}

static void http2_answer_fault(http2_server *self) {
    switch (self->frames.fault) {
    case FRAME_FAULT_NONE:
        break;
    case FRAME_FAULT_DATA_ON_CLOSED:
        nghttp2_submit_rst_stream(self->http2.nghttp2, NGHTTP2_FLAG_NONE, self->frames.stream_id,
                                  NGHTTP2_STREAM_CLOSED);
        http2_count_reset(self);
        break;
    case FRAME_FAULT_HEAD_ON_CLOSED:
        http2_close_with_error(self, VIOLATION_PROTOCOL, NGHTTP2_STREAM_CLOSED,
                               "a head on a closed stream");
        break;
    case FRAME_FAULT_STREAM_ORDER:
        http2_close_with_error(self, VIOLATION_PROTOCOL, NGHTTP2_PROTOCOL_ERROR,
                               "a new stream with a lower number than an earlier one");
        break;
    case FRAME_FAULT_HEAD_FRAMES:
        http2_close_for_violation(self, VIOLATION_HEADER_FRAMES,
                                  "a head in too many frames (see proxy.limits.header_frames)");
        break;
    }
}

/* nghttp2 reads up to each faulty frame before we answer that one. False if it failed. */
static bool http2_take_bytes(http2_server *self, span bytes) {
    while (bytes.size > 0 && !self->has_violated) {
        size_t size =
            frame_watch_scan(&self->frames, bytes, http2_options(self)->limits.header_frames);
        ssize_t taken =
            nghttp2_session_mem_recv(self->http2.nghttp2, (const uint8_t *)bytes.data, size);
        if (taken < 0) {
            http2_note_violation(self, VIOLATION_PROTOCOL, nghttp2_strerror((int)taken));
            return false;
        }
        http2_answer_fault(self);
        bytes = span_after(bytes, size);
    }
    return true;
}

/* IO_OK if there may be more to read. After IO_FAILED, the only safe call into nghttp2 is
 * nghttp2_session_del. */
static io_status http2_receive(http2_server *self) {
    byte_stream *stream = &self->http2.group.conn->stream;
    if (self->has_violated || byte_stream_is_full(stream))
        return IO_WAIT;
    /* With prior knowledge, the first bytes were read before the protocol was known. */
    io_status status =
        buffer_size(byte_stream_input(stream)) > 0 ? IO_OK : byte_stream_fill(stream, 16 * KIB);
    if (status != IO_OK)
        return status;
    bool is_usable = http2_take_bytes(self, buffer_span(byte_stream_input(stream)));
    buffer_free(byte_stream_input(stream));
    return is_usable ? IO_OK : IO_FAILED;
}

/* IO_OK if there may be more to send at once. */
static io_status http2_send(http2_server *self) {
    byte_stream *stream = &self->http2.group.conn->stream;
    while (!byte_stream_is_full(stream) && !self->has_sent_error) {
        const uint8_t *bytes;
        ssize_t size = nghttp2_session_mem_send(self->http2.nghttp2, &bytes);
        if (size < 0)
            return IO_FAILED;
        if (size == 0)
            break;
        buffer_append(byte_stream_output(stream), span_make(bytes, (size_t)size));
    }
    if (byte_stream_postpone_flush(stream)) {
        task_defer(&self->http2.group.conn->task);
        return IO_WAIT;
    }
    bool has_more = byte_stream_is_full(stream);
    byte_stream_take_progress(stream);
    io_status status = byte_stream_flush(stream);
    if (byte_stream_take_progress(stream) || status == IO_OK)
        self->flushed_ms = http2_now_ms(self);
    return status == IO_OK && !has_more ? IO_WAIT : status;
}

/* While anything is in progress the timer ticks, and at each tick each stream's time is checked. */
static void http2_set_timer(http2_server *self) {
    client_connection *conn = self->http2.group.conn;
    const server_timeouts *timeouts = &http2_options(self)->timeouts;
    /* A flush that is merely postponed does not count, or every PING would renew the idle time. */
    bool is_busy = !list_is_empty(&self->http2.group.streams) ||
                   (byte_stream_queued(&conn->stream) > 0 && !conn->stream.has_postponed_flush);
    bool is_due = is_busy != self->was_busy || !timer_is_set(&conn->timer) ||
                  (!is_busy && self->has_new_streams);
    if (is_due && self->goaway != GOAWAY_NOTICE_SENT)
        timer_set(&conn->timer, is_busy ? MIN(timeouts->client_ms, timeouts->request_head_ms) / 4
                                : conn->is_draining ? GOAWAY_GRACE_MS
                                : conn->has_served  ? timeouts->idle_ms
                                                    : timeouts->request_head_ms);
    self->was_busy = is_busy;
    self->has_new_streams = false;
}

/* RFC 9113 §6.8. No stream may be opened after a GOAWAY, so a client that was accepted during the
 * drain may first send one request. */
static void http2_announce_drain(http2_server *self) {
    client_connection *conn = self->http2.group.conn;
    if (!conn->is_draining || self->goaway != GOAWAY_NOT_SENT ||
        (self->came_during_drain && !conn->has_served))
        return;
    self->goaway = GOAWAY_NOTICE_SENT;
    nghttp2_submit_shutdown_notice(self->http2.nghttp2);
    nghttp2_submit_ping(self->http2.nghttp2, NGHTTP2_FLAG_NONE, NULL);
    timer_set(&conn->timer, GOAWAY_GRACE_MS);
}

static void http2_serve(client_connection *conn) {
    http2_server *self = conn->state;
    nghttp2_session *nghttp2 = self->http2.nghttp2;
    if (byte_stream_read_ahead(&conn->stream, CLIENT_READ_AHEAD_BYTES)) {
        task_defer(&conn->task);
        return;
    }
    if (!self->was_busy)
        self->flushed_ms = http2_now_ms(self);

    io_status received = IO_OK, sent = IO_OK;
    for (int i = 0; i < STEPS_PER_RUN && received == IO_OK; i++)
        received = http2_receive(self);
    if (received == IO_FAILED) {
        client_end(conn, self->has_violated ? ENDING_LINGER : ENDING_DROP);
        return;
    }
    /* A frame in the queue may reset a new stream, which must then not dial an origin. The streams'
     * own tasks start those that are left once it has been sent. */
    if (!self->has_violated && received != IO_END &&
        nghttp2_session_get_outbound_queue_size(nghttp2) == 0)
        stream_group_start_new(&self->http2.group);
    http2_announce_drain(self);
    bool was_full = byte_stream_is_full(&conn->stream);
    for (int i = 0; i < STEPS_PER_RUN && sent == IO_OK; i++)
        sent = http2_send(self);

    if (sent == IO_FAILED)
        client_end(conn, ENDING_DROP);
    else if (received == IO_END)
        client_end(conn, ENDING_AGREED);
    else if (self->has_violated ||
             !(nghttp2_session_want_read(nghttp2) || nghttp2_session_want_write(nghttp2)))
        client_end(conn, ENDING_LINGER);
    else if (received == IO_OK || sent == IO_OK ||
             (was_full && !byte_stream_is_full(&conn->stream)))
        task_defer(&conn->task);
    http2_set_timer(self);
}

static void http2_expire(client_connection *conn) {
    http2_server *self = conn->state;
    uint64_t now_ms = http2_now_ms(self);
    if (byte_stream_queued(&conn->stream) > 0) {
        uint64_t stalled_ms = MIN(now_ms, socket_stalled_ms(conn->stream.sock.watch.fd));
        self->http2.group.data_sent_ms = MAX(self->http2.group.data_sent_ms, now_ms - stalled_ms);
    }
    if (self->goaway == GOAWAY_NOTICE_SENT ||
        (!self->was_busy && self->goaway == GOAWAY_NOT_SENT)) {
        http2_send_final_goaway(self);
    } else if (!self->was_busy || (byte_stream_queued(&conn->stream) > 0 &&
                                   now_ms - MAX(self->flushed_ms, self->http2.group.data_sent_ms) >=
                                       http2_options(self)->timeouts.client_ms)) {
        client_end(conn, ENDING_DROP);
    }
    LIST_EACH (link, &self->http2.group.streams) {
        if (!client_stream_check_time(CONTAINER_OF(link, client_stream, link), now_ms))
            http2_close_for_violation(self, VIOLATION_SLOW_HEAD,
                                      "a head took too long (see proxy.timeouts.request_head)");
    }
    http2_set_timer(self);
}

static void http2_release(client_connection *conn) {
    http2_server *self = conn->state;
    nghttp2_session_del(self->http2.nghttp2);
    LIST_EACH (link, &self->http2.group.streams)
        http2_stream_close(CONTAINER_OF(link, http2_stream, common.link));
    free(self);
}

static nghttp2_session *create_nghttp2(http2_server *self, const server_limits *limits) {
    nghttp2_session_callbacks *callbacks;
    nghttp2_option *options;
    if (nghttp2_session_callbacks_new(&callbacks) != 0 || nghttp2_option_new(&options) != 0)
        memory_fail();
    nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, on_begin_headers);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame_received);
    nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, on_frame_sent);
    nghttp2_session_callbacks_set_on_frame_not_send_callback(callbacks, on_frame_not_sent);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_close);
    nghttp2_session_callbacks_set_send_data_callback(callbacks, on_send_data);
    nghttp2_option_set_no_auto_window_update(options, true);
    nghttp2_option_set_no_closed_streams(options, true);
    /* We trim blanks around a value, as in HTTP/1. */
    nghttp2_option_set_no_rfc9113_leading_and_trailing_ws_validation(options, true);
    /* nghttp2's limits are set above ours, so that ours apply first and the log names the
     * setting. */
    nghttp2_option_set_max_continuations(options, limits->header_frames + MOST_FRAMES_PER_READ);
    nghttp2_option_set_stream_reset_rate_limit(options, 2 * limits->resets + MOST_FRAMES_PER_READ,
                                               limits->resets);
    nghttp2_option_set_max_send_header_block_length(options,
                                                    2 * limits->head.head_bytes + 16 * KIB);

    nghttp2_session *nghttp2;
    nghttp2_mem allocator = http2_allocator();
    const nghttp2_settings_entry announced[] = {
        {NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, (uint32_t)limits->streams},
        {NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE,
         (uint32_t)stream_announced_head_bytes(&limits->head)},
    };
    if (nghttp2_session_server_new3(&nghttp2, callbacks, self, options, &allocator) != 0 ||
        nghttp2_submit_settings(nghttp2, NGHTTP2_FLAG_NONE, announced, COUNT_OF(announced)) != 0 ||
        nghttp2_session_set_local_window_size(nghttp2, NGHTTP2_FLAG_NONE, 0,
                                              STREAM_GROUP_WINDOW_BYTES) != 0)
        memory_fail();
    nghttp2_session_callbacks_del(callbacks);
    nghttp2_option_del(options);
    return nghttp2;
}

bool http2_server_is_wanted(client_connection *conn) {
    span input = buffer_span(byte_stream_input(&conn->stream));
    if (conn->identity.is_tls || !span_starts_with(input, SPAN("PRI * HTTP/2.0\r\n")))
        return false;
    const site_list *sites = &server_settings_of(server_generation_now(conn->server))->sites.sites;
    for (size_t i = 0; i < sites->count; i++)
        if (sites->items[i].http2 && !sites->items[i].is_tcp)
            return true;
    return false;
}

void http2_server_start(client_connection *conn) {
    static const client_protocol protocol = {http2_serve, http2_expire, http2_release};
    http2_server *self = NEW(http2_server);
    stream_group_init(&self->http2.group, conn, &http2_stream_methods);
    self->came_during_drain = conn->is_draining;
    self->frames = frame_watch_start();
    self->http2.nghttp2 = create_nghttp2(self, &http2_options(self)->limits);
    conn->state = self;
    conn->protocol = &protocol;
    conn->stall_timeout_ms = 0;
    timer_stop(&conn->timer);
}
