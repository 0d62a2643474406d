#include "proxy/server/http3_server.h"

#include "base/core/memory.h"
#include "base/telemetry/metrics.h"
#include "proxy/server/http3_framing.h"
#include "proxy/server/opening.h"

enum { LONGEST_GRACE_MS = 1000 };

METRIC_COUNTER(established, METRICS_PROXY, "tlsfarm_http3_connections_total",
               "QUIC connections that finished their handshake.");

/* RFC 9114 §5.2. After the notice, requests that were on their way still arrive. The final GOAWAY
 * names the first that will not be served, and gets time to arrive in turn. */
typedef enum goaway_phase {
    GOAWAY_NOT_SENT,
    GOAWAY_NOTICE_SENT,
    GOAWAY_FINAL_SENT,
    GOAWAY_DELIVERED
} goaway_phase;

typedef struct http3_server {
    http3_framing framing;
    http3_handshakes *handshakes;
    list handshake_link; /* until the handshake has ended */
    goaway_phase goaway;
    bool is_validated, came_during_drain, was_busy;
    uint64_t request_seen_ms; /* when a request was last in progress */
} http3_server;

static http3_server *server_of(quic_transport *transport) {
    return CONTAINER_OF(transport, http3_server, framing.http3.transport);
}

static client_connection *connection_of(const http3_server *self) {
    return self->framing.http3.group.conn;
}

static void leave_handshakes(http3_server *self) {
    if (!list_is_linked(&self->handshake_link))
        return;
    list_remove(&self->handshake_link);
    self->handshakes->count--;
    self->handshakes->unvalidated -= !self->is_validated;
}

static int on_handshake_complete(ngtcp2_conn *unused, void *transport) {
    (void)unused;
    http3_server *self = server_of(transport);
    client_connection *conn = connection_of(self);
    leave_handshakes(self);
    metric_add(&established, 1);
    opening_take_facts(conn);
    client_end_opening(conn);
    timer_stop(&conn->timer);
    self->came_during_drain = conn->is_draining;
    return http3_framing_start(&self->framing) ? 0 : NGTCP2_ERR_CALLBACK_FAILURE;
}

static void send_goaway(http3_server *self, goaway_phase phase) {
    http3_connection *http3 = &self->framing.http3;
    self->goaway = phase;
    if (phase == GOAWAY_NOTICE_SENT)
        nghttp3_conn_submit_shutdown_notice(http3->nghttp3);
    else
        nghttp3_conn_shutdown(http3->nghttp3);
    timer_set(&connection_of(self)->timer,
              MIN(quic_transport_grace_ms(&http3->transport), LONGEST_GRACE_MS));
}

/* While there are streams the timer ticks, and at each tick each stream's time is checked. */
static void set_timer(http3_server *self) {
    client_connection *conn = connection_of(self);
    const server_timeouts *timeouts = &server_options_now(conn->server)->timeouts;
    bool is_busy = !list_is_empty(&self->framing.http3.streams);
    bool is_due = is_busy != self->was_busy || !timer_is_set(&conn->timer) ||
                  (!is_busy && self->framing.has_new_streams);
    if (is_due && (self->goaway == GOAWAY_NOT_SENT || self->goaway == GOAWAY_DELIVERED))
        timer_set(&conn->timer, is_busy ? MIN(timeouts->client_ms, timeouts->request_head_ms) / 4
                                : conn->is_draining ? LONGEST_GRACE_MS
                                : conn->has_served  ? timeouts->idle_ms
                                                    : timeouts->request_head_ms);
    if (is_busy != self->was_busy)
        quic_transport_keep_alive(&self->framing.http3.transport, is_busy);
    self->was_busy = is_busy;
    self->framing.has_new_streams = false;
}

static void serve_requests(http3_server *self) {
    client_connection *conn = connection_of(self);
    http3_connection *http3 = &self->framing.http3;
    if (!list_is_empty(&http3->group.streams))
        self->request_seen_ms = loop_now_ms(conn->task.loop);
    /* No request may follow a GOAWAY, so a client that came during the drain may first send one. */
    if (conn->is_draining && self->goaway == GOAWAY_NOT_SENT &&
        (conn->has_served || !self->came_during_drain))
        send_goaway(self, GOAWAY_NOTICE_SENT);
    stream_group_start_new(&http3->group);
    http3_streams_settle(http3);
    set_timer(self);
    quic_transport_send(&http3->transport);
    if (http3->transport.ending == TRANSPORT_OPEN)
        http3_streams_settle(http3);

    if (http3->has_too_many_resets)
        http3_framing_dismiss(&self->framing, HTTP3_VIOLATION_RESETS, NGHTTP3_H3_EXCESSIVE_LOAD,
                              "too many streams abandoned (see proxy.limits.resets)");
    else if (self->goaway == GOAWAY_DELIVERED && list_is_empty(&http3->streams))
        quic_transport_close(&http3->transport, NGHTTP3_H3_NO_ERROR);
}

static void http3_serve(client_connection *conn) {
    http3_server *self = conn->state;
    quic_transport *transport = &self->framing.http3.transport;
    if (transport->output && transport->ending == TRANSPORT_OPEN)
        serve_requests(self);
    else
        quic_transport_send(transport);
    if (transport->ending != TRANSPORT_OPEN)
        client_end(conn, ENDING_DROP);
}

static void http3_expire(client_connection *conn) {
    http3_server *self = conn->state;
    http3_connection *http3 = &self->framing.http3;
    uint64_t now_ms = loop_now_ms(conn->task.loop);
    if (!http3->transport.output) {
        opening_expire(conn);
        return;
    }
    task_defer(&conn->task);
    if (http3->transport.ending != TRANSPORT_OPEN)
        return;
    /* A stream whose request is over waits only for the client to acknowledge the reply. */
    bool has_stalled = self->was_busy && list_is_empty(&http3->group.streams) &&
                       now_ms - MAX(self->request_seen_ms, http3->group.data_sent_ms) >=
                           server_options_now(conn->server)->timeouts.client_ms;
    if (has_stalled)
        client_end(conn, ENDING_DROP);
    else if (self->goaway == GOAWAY_FINAL_SENT)
        self->goaway = GOAWAY_DELIVERED;
    else if (self->goaway == GOAWAY_NOTICE_SENT ||
             (self->goaway == GOAWAY_NOT_SENT && !self->was_busy))
        send_goaway(self, GOAWAY_FINAL_SENT);
    http3_streams_check_time(http3, now_ms);
}

static void report_ending(http3_server *self) {
    const quic_transport *transport = &self->framing.http3.transport;
    if (transport->ending == TRANSPORT_TLS_FAILED)
        opening_log_failure(connection_of(self));
    else if (transport->ending == TRANSPORT_VIOLATED)
        http3_framing_dismiss(&self->framing, HTTP3_VIOLATION_PROTOCOL, 0, transport->cause);
    else if (transport->ending == TRANSPORT_FLOODED)
        http3_framing_dismiss(&self->framing, HTTP3_VIOLATION_FLOOD, 0,
                              "too many frames that carry no data");
    else if (transport->ending == TRANSPORT_TOO_LARGE)
        http3_framing_dismiss(&self->framing, HTTP3_VIOLATION_MEMORY, 0,
                              "it has made us hold too much memory");
}

static void http3_release(client_connection *conn) {
    http3_server *self = conn->state;
    leave_handshakes(self);
    report_ending(self);
    quic_transport_close(&self->framing.http3.transport, NGHTTP3_H3_REQUEST_CANCELLED);
    http3_framing_free(&self->framing);
    free(self);
}

/* QUIC has nothing to flush or linger for, so every ending is the same. */
static void run_task(loop_task *task) {
    client_connection *conn = CONTAINER_OF(task, client_connection, task);
    if (conn->ending == ENDING_NONE)
        http3_serve(conn);
    if (conn->ending != ENDING_NONE)
        client_free(conn);
}

static void run_timer(loop_timer *timer) {
    client_connection *conn = CONTAINER_OF(timer, client_connection, timer);
    if (conn->ending == ENDING_NONE)
        http3_expire(conn);
}

static http3_server *start(client_connection *conn, http3_handshakes *handshakes,
                           const first_packet *packet) {
    static const client_protocol protocol = {http3_serve, http3_expire, http3_release};
    const server_settings *settings = server_settings_of(conn->opening);
    http3_server *self = conn->state = NEW(http3_server);
    conn->protocol = &protocol;
    self->handshakes = handshakes;
    self->is_validated = packet->is_validated;
    list_push_back(&handshakes->oldest_first, &self->handshake_link);
    handshakes->count++;
    handshakes->unvalidated += !self->is_validated;

    http3_framing_init(&self->framing, conn);
    quic_transport *transport = &self->framing.http3.transport;
    ngtcp2_callbacks callbacks = http3_framing_callbacks();
    callbacks.handshake_completed = on_handshake_complete;
    quic_transport_open(transport, packet, &conn->task, callbacks,
                        http3_framing_parameters(settings->options));
    quic_handshake_sink sink = protection_sink(&transport->protection);
    transport->protection.tls = conn->stream.tls =
        tls_quic_accept(conn->server->tls, settings->sites.certificates, &conn->identity.listener,
                        &conn->task, &sink);
    opening_limit_handshake(conn);
    return self;
}

void http3_server_accept(server_context *server, const listener_options *listener,
                         http3_handshakes *handshakes, const first_packet *packet) {
    static const client_protocol not_started = {0};
    client_connection *conn = opening_begin(server, listener, run_task, run_timer);
    if (!conn) {
        first_packet_refuse(packet);
        return;
    }
    conn->protocol = &not_started;
    conn->stream.sock.watch.fd = -1;
    conn->identity.local = packet->path->client.local;
    opening_set_peer(conn, &packet->path->client.peer);
    if (!opening_admit_peer(conn)) {
        first_packet_refuse(packet);
        client_free(conn);
        return;
    }
    quic_transport *transport = &start(conn, handshakes, packet)->framing.http3.transport;
    quic_transport_receive(transport, packet->path, packet->datagram);
    if (transport->ending == TRANSPORT_NEEDS_RETRY)
        first_packet_send_retry(packet);
    if (transport->ending != TRANSPORT_OPEN)
        client_free(conn);
}

void http3_server_evict(http3_handshakes *handshakes) {
    client_free(
        connection_of(CONTAINER_OF(handshakes->oldest_first.next, http3_server, handshake_link)));
}

void http3_server_receive(quic_binding *binding, const quic_path *path, span datagram) {
    quic_transport_receive(CONTAINER_OF(binding, quic_transport, binding), path, datagram);
}
