#include "cli/client/visit_http3.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/core/units.h"
#include "base/net/socket.h"
#include "cli/client/visit_private.h"
#include "cli/terminal/interrupt.h"
#include "proxy/http3/protection.h"

#include <errno.h>
#include <openssl/err.h>
#include <poll.h>
#include <stdio.h>
#include <unistd.h>

enum { ID_SIZE = 8, PACKET_BYTES = 1500, WINDOW_BYTES = 1024 * 1024, SERVER_STREAMS = 3 };

typedef struct connection {
    quic_protection protection; /* first, since it shares ngtcp2's `user_data` */
    const visitor *client;
    const visit_plan *plan;
    visit_result *result;
    int fd;
    address local;
    SSL *tls;
    quic_handshake *handshake;
    nghttp3_conn *http;
    bool was_reset, has_reply;
} connection;

bool visit_http3_is_built(fault *why) {
    (void)why;
    return true;
}

bool visitor_enable_http3(visitor *client, fault *why) {
    static const uint8_t protocols[] = {2, 'h', '3'};
    return (quic_handshake_prepare(client->context) &&
            SSL_CTX_set_alpn_protos(client->context, protocols, sizeof protocols) == 0) ||
           fault_set(why, "OpenSSL offers no cipher suite that QUIC can use");
}

static ngtcp2_tstamp now_ns(void) {
    return clock_monotonic_us() * NGTCP2_MICROSECONDS;
}

static ngtcp2_path path_of(const connection *self) {
    const address *to = &self->plan->to;
    return (ngtcp2_path){.local = {(struct sockaddr *)&self->local.any, address_size(&self->local)},
                         .remote = {(struct sockaddr *)&to->any, address_size(to)}};
}

static span text_of(const nghttp3_rcbuf *field) {
    nghttp3_vec bytes = nghttp3_rcbuf_get_buf(field);
    return span_make(bytes.base, bytes.len);
}

static int on_field(nghttp3_conn *http, int64_t id, int32_t token, nghttp3_rcbuf *name,
                    nghttp3_rcbuf *value, uint8_t flags, void *context, void *unused) {
    (void)http, (void)id, (void)flags, (void)unused;
    visit_result *result = ((connection *)context)->result;
    span text = text_of(value);
    uint64_t status;
    if (token == NGHTTP3_QPACK_TOKEN__STATUS && span_to_u64(text, &status))
        result->status = (unsigned)status;
    else if (span_equal_nocase(text_of(name), SPAN(VISIT_SERVER_FIELD)))
        snprintf(result->served_by, sizeof result->served_by, "%.*s", SPAN_ARG(text));
    else if (span_equal(text_of(name), SPAN("proxy-status")))
        snprintf(result->proxy_status, sizeof result->proxy_status, "%.*s", SPAN_ARG(text));
    return 0;
}

static int on_reply_end(nghttp3_conn *http, int64_t id, void *context, void *unused) {
    (void)http, (void)id, (void)unused;
    ((connection *)context)->has_reply = true;
    return 0;
}

static int on_stream_bytes(ngtcp2_conn *conn, uint32_t flags, int64_t id, uint64_t offset,
                           const uint8_t *bytes, size_t size, void *context, void *unused) {
    (void)offset, (void)unused;
    const connection *self = context;
    bool is_last = flags & NGTCP2_STREAM_DATA_FLAG_FIN;
    if (nghttp3_conn_read_stream(self->http, id, bytes, size, is_last) < 0)
        return NGTCP2_ERR_CALLBACK_FAILURE;
    ngtcp2_conn_extend_max_offset(conn, size);
    return ngtcp2_conn_extend_max_stream_offset(conn, id, size);
}

static int on_stream_reset(ngtcp2_conn *conn, int64_t id, uint64_t size, uint64_t error,
                           void *context, void *unused) {
    (void)conn, (void)id, (void)size, (void)error, (void)unused;
    fault_set(&((connection *)context)->result->why, "the server reset the stream");
    return NGTCP2_ERR_CALLBACK_FAILURE;
}

static int on_handshake_bytes(ngtcp2_conn *conn, ngtcp2_encryption_level level, uint64_t offset,
                              const uint8_t *bytes, size_t size, void *context) {
    (void)offset;
    connection *self = context;
    quic_handshake_take(self->handshake, protection_level(level), span_make(bytes, size));
    io_status status = quic_handshake_run(self->handshake);
    if (status == IO_FAILED) {
        fault_set(&self->result->why, "%s", visitor_take_tls_error());
        return NGTCP2_ERR_CALLBACK_FAILURE;
    }
    if (status == IO_OK && !self->result->shook_hands) {
        self->result->shook_hands = true;
        self->result->resumed = SSL_session_reused(self->tls);
        ngtcp2_conn_tls_handshake_completed(conn);
    }
    return 0;
}

static int on_stateless_reset(ngtcp2_conn *conn, const ngtcp2_pkt_stateless_reset *reset,
                              void *context) {
    (void)conn, (void)reset;
    ((connection *)context)->was_reset = true;
    return 0;
}

static int on_id_wanted(ngtcp2_conn *conn, ngtcp2_cid *id, uint8_t *token, size_t size,
                        void *context) {
    (void)conn, (void)context;
    id->datalen = size;
    random_secure(id->data, size);
    random_secure(token, NGTCP2_STATELESS_RESET_TOKENLEN);
    return 0;
}

static void libraries_open(connection *self) {
    ngtcp2_callbacks callbacks = {.recv_stream_data = on_stream_bytes,
                                  .stream_reset = on_stream_reset,
                                  .recv_stateless_reset = on_stateless_reset,
                                  .get_new_connection_id = on_id_wanted};
    protection_set_callbacks(&callbacks);
    callbacks.recv_crypto_data = on_handshake_bytes;
    ngtcp2_settings settings;
    ngtcp2_settings_default(&settings);
    settings.initial_ts = now_ns();
    settings.handshake_timeout = UINT64_MAX; /* the visit has a deadline */
    ngtcp2_transport_params parameters;
    ngtcp2_transport_params_default(&parameters);
    parameters.initial_max_streams_uni = SERVER_STREAMS;
    parameters.initial_max_data = WINDOW_BYTES;
    parameters.initial_max_stream_data_uni = WINDOW_BYTES;
    parameters.initial_max_stream_data_bidi_local = WINDOW_BYTES;
    ngtcp2_cid ids[2] = {{.datalen = ID_SIZE}, {.datalen = ID_SIZE}};
    random_secure(ids[0].data, ID_SIZE);
    random_secure(ids[1].data, ID_SIZE);
    ngtcp2_path path = path_of(self);
    nghttp3_callbacks http_callbacks = {.recv_header = on_field, .end_stream = on_reply_end};
    nghttp3_settings http_settings;
    nghttp3_settings_default(&http_settings);
    if (ngtcp2_conn_client_new(&self->protection.conn, &ids[0], &ids[1], &path, NGTCP2_PROTO_VER_V1,
                               &callbacks, &settings, &parameters, NULL, self) != 0 ||
        nghttp3_conn_client_new(&self->http, &http_callbacks, &http_settings, NULL, self) != 0)
        memory_fail();

    self->tls = visitor_start_tls(self->client, self->plan, self->result);
    SSL_set_connect_state(self->tls);
    quic_handshake_sink sink = protection_sink(&self->protection);
    self->handshake = quic_handshake_create(self->tls, &sink);
}

static nghttp3_nv field_of(const char *name, const char *value) {
    return (nghttp3_nv){(uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value), 0};
}

static bool request_submit(connection *self) {
    ngtcp2_conn *conn = self->protection.conn;
    address_text host = address_format(&self->plan->to);
    const char *name = self->client->server_name;
    const nghttp3_nv fields[] = {field_of(":method", "GET"), field_of(":scheme", "https"),
                                 field_of(":authority", name[0] ? name : host.text),
                                 field_of(":path", self->plan->path),
                                 field_of("user-agent", "tlsfarm")};
    int64_t control, encoder, decoder, id;
    return (ngtcp2_conn_open_uni_stream(conn, &control, NULL) == 0 &&
            ngtcp2_conn_open_uni_stream(conn, &encoder, NULL) == 0 &&
            ngtcp2_conn_open_uni_stream(conn, &decoder, NULL) == 0 &&
            ngtcp2_conn_open_bidi_stream(conn, &id, NULL) == 0 &&
            nghttp3_conn_bind_control_stream(self->http, control) == 0 &&
            nghttp3_conn_bind_qpack_streams(self->http, encoder, decoder) == 0 &&
            nghttp3_conn_submit_request(self->http, id, fields, COUNT_OF(fields), NULL, NULL) ==
                0) ||
           fault_set(&self->result->why, "the server allows no request");
}

/* Returns false. */
static bool fail(const connection *self, int error) {
    fault *why = &self->result->why;
    if (self->was_reset)
        return fault_set(why, "stateless reset");
    if (error == NGTCP2_ERR_DRAINING)
        return fault_set(why, "the server closed the connection");
    return why->text[0] == '\0' && fault_set(why, "QUIC failed: %s", ngtcp2_strerror(error));
}

/* Returns its size, 0 if nothing is due, or ngtcp2's error. */
static ngtcp2_ssize packet_write(const connection *self, uint8_t packet[PACKET_BYTES]) {
    for (ngtcp2_tstamp now = now_ns();;) {
        int64_t id = -1;
        int is_last = 0;
        nghttp3_vec pieces[8];
        nghttp3_ssize count =
            nghttp3_conn_writev_stream(self->http, &id, &is_last, pieces, COUNT_OF(pieces));
        if (count < 0)
            return NGTCP2_ERR_CALLBACK_FAILURE;
        ngtcp2_ssize taken = -1;
        ngtcp2_ssize size = ngtcp2_conn_writev_stream(
            self->protection.conn, NULL, NULL, packet, PACKET_BYTES, &taken,
            NGTCP2_WRITE_STREAM_FLAG_MORE | (is_last ? NGTCP2_WRITE_STREAM_FLAG_FIN : 0), id,
            (const ngtcp2_vec *)pieces, (size_t)count, now);
        if (taken >= 0 && nghttp3_conn_add_write_offset(self->http, id, (size_t)taken) != 0)
            return NGTCP2_ERR_CALLBACK_FAILURE;
        if (size != NGTCP2_ERR_WRITE_MORE)
            return size;
    }
}

static bool packets_send(const connection *self) {
    ngtcp2_conn *conn = self->protection.conn;
    int error = ngtcp2_conn_handle_expiry(conn, now_ns());
    uint8_t packet[PACKET_BYTES];
    ngtcp2_ssize size = error;
    while (!error && (size = packet_write(self, packet)) > 0)
        send(self->fd, packet, (size_t)size, 0); /* a failure counts as loss */
    return size == 0 || fail(self, (int)size);
}

static bool packets_receive(const connection *self) {
    uint8_t packet[PACKET_BYTES];
    ngtcp2_path path = path_of(self);
    ssize_t size;
    while (!self->has_reply && (size = recv(self->fd, packet, sizeof packet, 0)) >= 0) {
        int error = ngtcp2_conn_read_pkt(self->protection.conn, &path, &(ngtcp2_pkt_info){0},
                                         packet, (size_t)size, now_ns());
        if (error)
            return fail(self, error);
    }
    return self->has_reply || errno == EAGAIN ||
           fault_set(&self->result->why, "%s", strerror(errno));
}

static visit_outcome run_until(const connection *self, const bool *is_done, uint64_t until_ms) {
    while (!*is_done) {
        if (clock_monotonic_ms() >= until_ms || interrupt_is_pending())
            return VISIT_TIMED_OUT;
        if (!packets_send(self))
            return VISIT_CUT_SHORT;
        uint64_t due_ms = ngtcp2_conn_get_expiry(self->protection.conn) / NGTCP2_MILLISECONDS + 1;
        if (visitor_wait(self->fd, POLLIN, MIN(due_ms, until_ms)) && !packets_receive(self))
            return self->result->shook_hands ? VISIT_CUT_SHORT : VISIT_REFUSED;
    }
    return VISIT_DONE;
}

static visit_outcome stay_idle(const connection *self, uint64_t pause_ms) {
    visit_outcome outcome = run_until(self, &(bool){false}, clock_monotonic_ms() + pause_ms);
    return outcome == VISIT_TIMED_OUT ? VISIT_DONE : outcome;
}

static visit_outcome converse(connection *self, uint64_t pause_ms) {
    uint64_t deadline_ms = clock_monotonic_ms() + self->client->timeout_ms;
    if (quic_handshake_run(self->handshake) == IO_FAILED) {
        fault_set(&self->result->why, "%s", visitor_take_tls_error());
        return VISIT_REFUSED;
    }
    visit_outcome outcome = run_until(self, &self->result->shook_hands, deadline_ms);
    if (outcome == VISIT_DONE)
        outcome = stay_idle(self, pause_ms);
    if (outcome == VISIT_DONE)
        outcome =
            request_submit(self) ? run_until(self, &self->has_reply, deadline_ms) : VISIT_CUT_SHORT;
    if (outcome == VISIT_TIMED_OUT)
        fault_set(&self->result->why, "no answer within %s",
                  units_format_duration(self->client->timeout_ms).text);
    return outcome;
}

static void close_send(const connection *self) {
    ngtcp2_ccerr error;
    ngtcp2_ccerr_set_application_error(&error, NGHTTP3_H3_NO_ERROR, NULL, 0);
    uint8_t packet[PACKET_BYTES];
    ngtcp2_ssize size = ngtcp2_conn_write_connection_close(self->protection.conn, NULL, NULL,
                                                           packet, sizeof packet, &error, now_ns());
    if (size > 0)
        send(self->fd, packet, (size_t)size, 0);
}

visit_result visit_make_http3(const visitor *client, const visit_plan *plan, uint64_t pause_ms) {
    visit_result result = {.outcome = VISIT_UNREACHABLE};
    connection self = {.client = client, .plan = plan, .result = &result};
    self.fd = socket(plan->to.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (self.fd >= 0 && connect(self.fd, &plan->to.any, address_size(&plan->to)) == 0) {
        self.local = socket_local_address(self.fd);
        libraries_open(&self);
        result.outcome = converse(&self, pause_ms);
        if (result.outcome == VISIT_DONE)
            close_send(&self);
        nghttp3_conn_del(self.http);
        ngtcp2_conn_del(self.protection.conn);
        protection_free(&self.protection);
        quic_handshake_free(self.handshake);
        SSL_free(self.tls);
        ERR_clear_error();
    } else {
        fault_set(&result.why, "%s", strerror(errno));
    }
    if (self.fd >= 0)
        close(self.fd);
    return result;
}
