#include "proxy/server/http3_framing.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

enum {
    /* Lets a client send its cookies once. It may refer only to entries that we have acknowledged,
     * so no stream ever waits for another. Our own heads use no such table. */
    FIELD_TABLE_BYTES = 4096,
    /* What the libraries may hold besides the streams' windows, which bytes out of order can fill.
     */
    LIBRARY_BASE_BYTES = 16 * 1024 * 1024,
    /* The transport outwaits our own timeouts, so that those end the connection with a word. */
    IDLE_MARGIN_MS = 3000,
};

static const char *const violation_names[] = {"resets", "header_size", "flood", "memory",
                                              "protocol"};
METRIC_COUNTER_BY(violations, METRICS_PROXY, "tlsfarm_http3_connections_dismissed_total",
                  "HTTP/3 connections closed for passing a limit or breaking the protocol.",
                  "reason", violation_names);

static http3_framing *framing_of(quic_transport *transport) {
    return CONTAINER_OF(transport, http3_framing, http3.transport);
}

static const server_options *options_of(const http3_framing *self) {
    return server_options_now(self->http3.group.conn->server);
}

void http3_framing_dismiss(http3_framing *self, http3_violation reason, uint64_t error,
                           const char *cause) {
    static log_limit limits[COUNT_OF(violation_names)];
    if (self->has_violated)
        return;
    self->has_violated = true;
    metric_add_at(&violations, reason, 1);
    log_write_limited(&limits[reason], LOG_WARNING, "closing HTTP/3 with %s: %s",
                      self->http3.group.conn->peer_text.text, cause);
    quic_transport_close(&self->http3.transport, error);
}

/* Takes what nghttp3 returned, and gives what ngtcp2's callback should. */
static int checked(http3_framing *self, nghttp3_ssize result) {
    if (result >= 0)
        return 0;
    http3_framing_dismiss(self, HTTP3_VIOLATION_PROTOCOL,
                          nghttp3_err_infer_quic_app_error_code((int)result),
                          nghttp3_strerror((int)result));
    return NGTCP2_ERR_CALLBACK_FAILURE;
}

/* ---- From nghttp3, to the requests ---- */

static int on_fields_begin(nghttp3_conn *nghttp3, int64_t id, void *context, void *unused) {
    (void)unused;
    http3_framing *self = context;
    http3_stream_continue(self->reading);
    self->reading->decoded_bytes = 0;
    return nghttp3_conn_set_stream_user_data(nghttp3, id, self->reading);
}

static span span_of_shared(const nghttp3_rcbuf *shared) {
    nghttp3_vec bytes = nghttp3_rcbuf_get_buf(shared);
    return span_make(bytes.base, bytes.len);
}

static int on_field(nghttp3_conn *nghttp3, int64_t id, int32_t token, nghttp3_rcbuf *shared_name,
                    nghttp3_rcbuf *shared_value, uint8_t flags, void *context, void *its_stream) {
    (void)nghttp3, (void)id, (void)token, (void)flags;
    http3_stream *stream = its_stream;
    span name = span_of_shared(shared_name), value = span_of_shared(shared_value);
    stream->decoded_bytes += name.size + value.size + STREAM_FIELD_OVERHEAD_BYTES;
    if (stream->decoded_bytes > stream_most_decoded_bytes(&options_of(context)->limits.head)) {
        http3_framing_dismiss(context, HTTP3_VIOLATION_HEADER_SIZE, NGHTTP3_H3_EXCESSIVE_LOAD,
                              "a head far over its limit (see proxy.limits.header_size)");
        return NGHTTP3_ERR_CALLBACK_FAILURE;
    }
    if (stream->request && stream->request->phase != STREAM_DONE && name.size > 0)
        client_stream_take_field(stream->request, name, value);
    return 0;
}

static int on_head_end(nghttp3_conn *nghttp3, int64_t id, int is_all, void *context, void *stream) {
    (void)nghttp3, (void)id, (void)context;
    http3_stream_end_head(stream, is_all);
    return 0;
}

static int on_data(nghttp3_conn *nghttp3, int64_t id, const uint8_t *bytes, size_t size,
                   void *context, void *stream) {
    (void)nghttp3, (void)id, (void)context;
    client_stream *common = http3_stream_continue(stream);
    if (common)
        client_stream_take_data(common, span_make(bytes, size));
    return 0;
}

static int on_request_end(nghttp3_conn *nghttp3, int64_t id, void *context, void *unused) {
    (void)nghttp3, (void)id, (void)unused;
    client_stream *common = http3_stream_continue(((http3_framing *)context)->reading);
    if (common)
        client_stream_end_upload(common);
    return 0;
}

/* The request is malformed, or came after our GOAWAY. */
static int on_request_refused(nghttp3_conn *nghttp3, int64_t id, uint64_t error, void *context,
                              void *unused) {
    (void)nghttp3, (void)id, (void)unused;
    http3_framing *self = context;
    if (self->reading)
        http3_stream_abandon(self->reading, error,
                             error == NGHTTP3_H3_REQUEST_REJECTED ? REFUSAL_NONE
                                                                  : REFUSAL_MALFORMED);
    return 0;
}

static int on_data_acknowledged(nghttp3_conn *nghttp3, int64_t id, uint64_t size, void *context,
                                void *stream) {
    (void)nghttp3, (void)id, (void)context;
    http3_stream_acknowledge(stream, size);
    return 0;
}

/* ---- From ngtcp2, to nghttp3 ---- */

static int on_stream_open(ngtcp2_conn *conn, int64_t id, void *transport) {
    http3_framing *self = framing_of(transport);
    if (!ngtcp2_is_bidi_stream(id))
        return 0;
    self->has_new_streams = self->http3.group.conn->has_served = true;
    return ngtcp2_conn_set_stream_user_data(conn, id, http3_stream_open(&self->http3, id));
}

static nghttp3_ssize feed(http3_framing *self, int64_t id, span bytes, bool is_last) {
    return nghttp3_conn_read_stream(self->http3.nghttp3, id, (const uint8_t *)bytes.data,
                                    bytes.size, is_last);
}

static int read_one_way(http3_framing *self, int64_t id, span bytes, bool is_last) {
    if (id / 4 >= HTTP3_ONE_WAY_STREAMS) { /* ngtcp2 replaces one that is reset while unused */
        http3_framing_dismiss(self, HTTP3_VIOLATION_PROTOCOL, NGHTTP3_H3_STREAM_CREATION_ERROR,
                              "too many unidirectional streams");
        return NGTCP2_ERR_CALLBACK_FAILURE;
    }
    ngtcp2_conn_extend_max_stream_offset(self->http3.transport.conn, id, bytes.size);
    span piece;
    control_status status;
    while ((status = control_guard_next(&self->one_way[id / 4], &bytes, &piece)) == CONTROL_READY)
        if (checked(self, feed(self, id, piece, false)) != 0)
            return NGTCP2_ERR_CALLBACK_FAILURE;
    if (status == CONTROL_WAIT)
        return is_last ? checked(self, feed(self, id, SPAN(""), true)) : 0;
    http3_framing_dismiss(self, HTTP3_VIOLATION_PROTOCOL,
                          status == CONTROL_TOO_LONG ? NGHTTP3_H3_EXCESSIVE_LOAD
                                                     : NGHTTP3_H3_FRAME_ERROR,
                          "a control frame of the wrong length");
    return NGTCP2_ERR_CALLBACK_FAILURE;
}

/* nghttp3 does not count the body among the bytes that it has used. The stream's window opens for
 * those as the origin takes them. */
static int on_stream_bytes(ngtcp2_conn *conn, uint32_t flags, int64_t id, uint64_t offset,
                           const uint8_t *bytes, size_t size, void *transport, void *stream) {
    (void)offset;
    http3_framing *self = framing_of(transport);
    bool is_last = flags & NGTCP2_STREAM_DATA_FLAG_FIN;
    span received = size > 0 ? span_make(bytes, size) : SPAN("");
    ngtcp2_conn_extend_max_offset(conn, size);
    if (!ngtcp2_is_bidi_stream(id))
        return read_one_way(self, id, received, is_last);
    if (!stream || !((http3_stream *)stream)->request)
        return 0;
    self->reading = stream;
    nghttp3_ssize used = feed(self, id, received, is_last);
    self->reading = NULL;
    if (used > 0 && !is_last)
        ngtcp2_conn_extend_max_stream_offset(conn, id, (uint64_t)used);
    return checked(self, used);
}

static int close_in_nghttp3(http3_framing *self, int64_t id, uint64_t error) {
    int result = nghttp3_conn_close_stream(self->http3.nghttp3, id, error);
    return result == NGHTTP3_ERR_STREAM_NOT_FOUND ? 0 : checked(self, result);
}

/* ngtcp2 0.12 never reports that one of the client's unidirectional streams has closed. */
static int on_stream_reset(ngtcp2_conn *conn, int64_t id, uint64_t final_size, uint64_t error,
                           void *transport, void *stream) {
    (void)conn, (void)final_size;
    if (stream)
        http3_stream_abandon(stream, NGHTTP3_H3_REQUEST_CANCELLED, REFUSAL_NONE);
    return ngtcp2_is_bidi_stream(id) ? 0 : close_in_nghttp3(framing_of(transport), id, error);
}

static int on_stream_close(ngtcp2_conn *conn, uint32_t flags, int64_t id, uint64_t error,
                           void *transport, void *stream) {
    http3_framing *self = framing_of(transport);
    bool has_error = flags & NGTCP2_STREAM_CLOSE_FLAG_APP_ERROR_CODE_SET;
    int result = close_in_nghttp3(self, id, has_error ? error : NGHTTP3_H3_NO_ERROR);
    if (id == self->unsent_end)
        self->unsent_end = -1;
    if (stream) {
        http3_stream_close(stream);
        ngtcp2_conn_extend_max_streams_bidi(conn, 1);
    }
    return result;
}

static int on_acknowledged(ngtcp2_conn *conn, int64_t id, uint64_t offset, uint64_t size,
                           void *transport, void *stream) {
    (void)conn, (void)offset;
    http3_framing *self = framing_of(transport);
    if (stream)
        self->http3.group.data_sent_ms = loop_now_ms(self->http3.group.conn->task.loop);
    return checked(self, nghttp3_conn_add_ack_offset(self->http3.nghttp3, id, size));
}

static int on_window_opened(ngtcp2_conn *conn, int64_t id, uint64_t end, void *transport,
                            void *stream) {
    (void)conn, (void)end, (void)stream;
    http3_framing *self = framing_of(transport);
    return checked(self, nghttp3_conn_unblock_stream(self->http3.nghttp3, id));
}

static int on_more_streams_allowed(ngtcp2_conn *conn, uint64_t count, void *transport) {
    (void)conn;
    nghttp3_conn_set_max_client_streams_bidi(framing_of(transport)->http3.nghttp3, count);
    return 0;
}

ngtcp2_callbacks http3_framing_callbacks(void) {
    return (ngtcp2_callbacks){.stream_open = on_stream_open,
                              .recv_stream_data = on_stream_bytes,
                              .stream_reset = on_stream_reset,
                              .stream_close = on_stream_close,
                              .acked_stream_data_offset = on_acknowledged,
                              .extend_max_stream_data = on_window_opened,
                              .extend_max_remote_streams_bidi = on_more_streams_allowed};
}

/* ---- From nghttp3, to the transport ---- */

/* nghttp3 asks only the first stream that is due. If its body has nothing yet, others may have. */
static nghttp3_ssize find_output(http3_connection *http3, int64_t *id, int *is_last,
                                 nghttp3_vec pieces[TRANSPORT_OUTPUT_PIECES]) {
    nghttp3_ssize count;
    do {
        http3->has_paused_stream = false;
        count = nghttp3_conn_writev_stream(http3->nghttp3, id, is_last, pieces,
                                           TRANSPORT_OUTPUT_PIECES);
    } while (count == 0 && *id == -1 && http3->has_paused_stream);
    return count;
}

/* nghttp3 0.8 may offer a stream's bare end only once, so we hold that until ngtcp2 takes it. */
static void next_output(quic_transport *transport, stream_output *output) {
    http3_framing *self = framing_of(transport);
    nghttp3_vec pieces[TRANSPORT_OUTPUT_PIECES];
    int64_t id = self->unsent_end;
    int is_last = true;
    nghttp3_ssize count = id == -1 ? find_output(&self->http3, &id, &is_last, pieces) : 0;
    if (checked(self, count) != 0)
        return;
    if (count == 0 && is_last)
        self->unsent_end = id;
    output->id = id;
    output->is_last = is_last;
    for (; output->count < (size_t)count; output->count++)
        output->pieces[output->count] =
            (ngtcp2_vec){pieces[output->count].base, pieces[output->count].len};
}

static void output_taken(quic_transport *transport, int64_t id, size_t size) {
    http3_framing *self = framing_of(transport);
    self->unsent_end = -1;
    checked(self, nghttp3_conn_add_write_offset(self->http3.nghttp3, id, size));
}

static void output_refused(quic_transport *transport, int64_t id, bool is_for_good) {
    http3_framing *self = framing_of(transport);
    self->unsent_end = -1;
    nghttp3_conn_block_stream(self->http3.nghttp3, id);
    if (!is_for_good)
        return;
    if (!ngtcp2_is_bidi_stream(id))
        checked(self, NGHTTP3_ERR_H3_CLOSED_CRITICAL_STREAM);
    nghttp3_conn_shutdown_stream_write(self->http3.nghttp3, id);
    LIST_EACH (link, &self->http3.streams) {
        http3_stream *stream = CONTAINER_OF(link, http3_stream, link);
        if (stream->id == id)
            http3_stream_abandon(stream, NGHTTP3_H3_REQUEST_CANCELLED, REFUSAL_NONE);
    }
}

/* ---- The connection ---- */

ngtcp2_transport_params http3_framing_parameters(const server_options *options) {
    ngtcp2_transport_params parameters;
    ngtcp2_transport_params_default(&parameters);
    parameters.initial_max_streams_bidi = options->limits.streams;
    parameters.initial_max_streams_uni = HTTP3_ONE_WAY_STREAMS;
    parameters.initial_max_stream_data_bidi_remote = STREAM_WINDOW_BYTES;
    parameters.initial_max_stream_data_uni = STREAM_WINDOW_BYTES;
    parameters.initial_max_data = STREAM_GROUP_WINDOW_BYTES;
    parameters.active_connection_id_limit = TRANSPORT_PATHS;
    uint64_t idle_ms = MAX(options->timeouts.idle_ms, options->timeouts.client_ms);
    parameters.max_idle_timeout = (MIN(idle_ms, UINT32_MAX) + IDLE_MARGIN_MS) * NGTCP2_MILLISECONDS;
    return parameters;
}

void http3_framing_init(http3_framing *self, client_connection *conn) {
    stream_group_init(&self->http3.group, conn, &http3_stream_methods);
    list_init(&self->http3.streams);
    list_init(&self->http3.unsettled);
    self->unsent_end = -1;
}

static void create_nghttp3(http3_framing *self, const server_limits *limits) {
    static const nghttp3_callbacks callbacks = {.begin_headers = on_fields_begin,
                                                .recv_header = on_field,
                                                .end_headers = on_head_end,
                                                .recv_data = on_data,
                                                .begin_trailers = on_fields_begin,
                                                .recv_trailer = on_field,
                                                .end_stream = on_request_end,
                                                .reset_stream = on_request_refused,
                                                .acked_stream_data = on_data_acknowledged};
    const ngtcp2_mem *counted = &self->http3.transport.allocator;
    self->allocator = (nghttp3_mem){counted->user_data, counted->malloc, counted->free,
                                    counted->calloc, counted->realloc};
    nghttp3_settings settings;
    nghttp3_settings_default(&settings);
    settings.max_field_section_size = stream_announced_head_bytes(&limits->head);
    settings.qpack_max_dtable_capacity = FIELD_TABLE_BYTES;
    settings.qpack_encoder_max_dtable_capacity = 0;
    settings.qpack_blocked_streams = 0;
    if (nghttp3_conn_server_new(&self->http3.nghttp3, &callbacks, &settings, &self->allocator,
                                self))
        memory_fail();
}

bool http3_framing_start(http3_framing *self) {
    static const output_methods output = {next_output, output_taken, output_refused};
    quic_transport *transport = &self->http3.transport;
    const server_limits *limits = &options_of(self)->limits;
    uint64_t streams =
        ngtcp2_conn_get_local_transport_params(transport->conn)->initial_max_streams_bidi;
    create_nghttp3(self, limits);
    nghttp3_conn *nghttp3 = self->http3.nghttp3;
    nghttp3_conn_set_max_client_streams_bidi(nghttp3, streams);
    nghttp3_conn_set_max_concurrent_streams(nghttp3, streams); /* sizes QPACK's queue of answers */

    int64_t ids[3]; /* for control, and for QPACK's encoder and decoder (RFC 9114 §6.2) */
    for (size_t i = 0; i < COUNT_OF(ids); i++) {
        if (ngtcp2_conn_open_uni_stream(transport->conn, &ids[i], NULL) != 0) {
            http3_framing_dismiss(self, HTTP3_VIOLATION_PROTOCOL, NGHTTP3_H3_GENERAL_PROTOCOL_ERROR,
                                  "it allows fewer than three unidirectional streams");
            return false;
        }
    }
    if (nghttp3_conn_bind_control_stream(nghttp3, ids[0]) != 0 ||
        nghttp3_conn_bind_qpack_streams(nghttp3, ids[1], ids[2]) != 0)
        memory_fail();
    transport->most_bytes = LIBRARY_BASE_BYTES + streams * 2 * STREAM_WINDOW_BYTES;
    transport->output = &output;
    return true;
}

void http3_framing_free(http3_framing *self) {
    nghttp3_conn_del(self->http3.nghttp3);
    quic_transport_free(&self->http3.transport);
    LIST_EACH (link, &self->http3.streams)
        http3_stream_close(CONTAINER_OF(link, http3_stream, link));
    for (size_t i = 0; i < COUNT_OF(self->one_way); i++)
        control_guard_free(&self->one_way[i]);
}
