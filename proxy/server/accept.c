#include "proxy/server/accept.h"

#include "base/core/memory.h"
#include "base/net/proxy_protocol.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/server/client_requester.h"
#include "proxy/server/closing.h"
#include "proxy/server/handshake_limit.h"
#include "proxy/server/http1_server.h"
#include "proxy/server/http2_server.h"
#include "proxy/server/tunnel.h"
#include "proxy/tls/server.h"

#include <unistd.h>

METRIC_COUNTER(accepted, METRICS_PROXY, "tlsfarm_connections_total", "Client connections taken.");
METRIC_COUNTER(bad_proxy_headers, METRICS_PROXY, "tlsfarm_proxy_protocol_errors_total",
               "Connections closed for a missing or invalid PROXY header.");
METRIC_COUNTER(handshake_timeouts, METRICS_PROXY, "tlsfarm_handshake_timeouts_total",
               "Connections closed because their PROXY header or handshake took too long.");

static void client_run(loop_task *task) {
    client_connection *conn = CONTAINER_OF(task, client_connection, task);
    if (conn->ending == ENDING_NONE)
        conn->protocol->serve(conn);
    if (conn->ending == ENDING_NONE)
        return;
    if (conn->protocol != &closing_protocol) {
        if (conn->protocol->release)
            conn->protocol->release(conn);
        closing_begin(conn);
    }
    closing_protocol.serve(conn);
}

static void client_timer_expired(loop_timer *timer) {
    client_connection *conn = CONTAINER_OF(timer, client_connection, timer);
    uint64_t stalled_ms = conn->stall_timeout_ms > 0 && byte_stream_queued(&conn->stream) > 0
                              ? socket_stalled_ms(conn->stream.sock.watch.fd)
                              : UINT64_MAX;
    if (stalled_ms < conn->stall_timeout_ms)
        timer_set(timer, conn->stall_timeout_ms - stalled_ms);
    else if (conn->ending == ENDING_NONE || conn->protocol == &closing_protocol)
        conn->protocol->expire(conn);
}

static void opening_expire(client_connection *conn) {
    metric_add(&handshake_timeouts, 1);
    log_limited(LOG_INFO, "closing %s: no handshake in time (see proxy.timeouts.handshake)",
                conn->peer_text.text);
    client_end(conn, ENDING_DROP);
}

static void handshake_serve(client_connection *conn) {
    io_status status = tls_connection_handshake(conn->stream.tls);
    if (status == IO_FAILED)
        log_limited(LOG_INFO, "TLS with %s failed: %s", conn->peer_text.text,
                    tls_connection_error(conn->stream.tls));
    if (status == IO_FAILED || status == IO_END)
        client_end(conn, status == IO_FAILED ? ENDING_CUT : ENDING_DROP);
    if (status != IO_OK)
        return;

    const tls_facts *facts = tls_connection_facts(conn->stream.tls);
    if (facts->is_challenge) { /* RFC 8737 §4: no data follows the handshake */
        client_end(conn, ENDING_LINGER);
        return;
    }
    conn->identity.server_name = facts->server_name;
    conn->identity.protocol = facts->protocol;
    conn->identity.certificate = facts->client_certificate;
    conn->identity.session_handle = facts->session_handle;
    conn->identity.tls_version = facts->version;
    conn->identity.subject = facts->client_subject;
    bool is_tcp = server_settings_of(conn->opening)->sites.sites.items[facts->site].is_tcp;
    client_end_opening(conn);
    if (is_tcp)
        tunnel_open(conn);
    else if (span_equal(facts->protocol, SPAN("h2")))
        http2_server_start(conn);
    else
        http1_server_start(conn);
    conn->protocol->serve(conn);
}

static void client_set_peer(client_connection *conn, const address *peer) {
    conn->identity.peer = *peer;
    conn->peer_text = address_format_host(peer);
    conn->identity.peer_text = span_of(conn->peer_text.text);
}

static bool may_make_full_handshake(void *context) {
    const client_connection *conn = context;
    return handshake_limit_admits(conn->server->pipeline->rate_limits,
                                  &server_settings_of(conn->opening)->options->limits.handshakes,
                                  &conn->identity.peer);
}

/* Once the client's address is known, which may take a PROXY header. */
static void client_begin(client_connection *conn) {
    static const client_protocol handshake = {handshake_serve, opening_expire, NULL};
    const server_settings *settings = server_settings_of(conn->opening);
    uint64_t limit = settings->options->limits.connections_per_client;
    if (limit > 0) {
        conn->counts_by_peer =
            admission_enter_client(conn->server->admission, &conn->identity.peer, limit);
        if (!conn->counts_by_peer) {
            client_end(conn, ENDING_DROP);
            return;
        }
    }
    if (conn->identity.is_tls) {
        conn->stream.tls = tls_connection_accept(conn->server->tls, settings->sites.certificates,
                                                 &conn->identity.listener, &conn->stream.sock);
        if (rate_rule_is_given(&settings->options->limits.handshakes))
            tls_connection_limit_full_handshake(conn->stream.tls, may_make_full_handshake, conn);
        conn->protocol = &handshake;
    } else {
        client_end_opening(conn);
        http1_server_start(conn);
    }
}

static void proxy_header_serve(client_connection *conn) {
    buffered_socket *raw = &conn->stream.sock;
    io_status io;
    while ((io = buffered_socket_fill(raw, 4 * KIB)) == IO_OK) {
        proxy_header header;
        proxy_header_status status = proxy_header_parse(buffer_span(&raw->in), &header);
        if (status == PROXY_HEADER_MORE)
            continue;
        if (status == PROXY_HEADER_INVALID) {
            metric_add(&bad_proxy_headers, 1);
            log_limited(LOG_WARNING,
                        "closing %s: it is in proxy_protocol_from, but sent no valid PROXY header",
                        conn->peer_text.text);
            break;
        }
        buffer_consume(&raw->in, header.size);
        buffer_rest(&raw->in);
        if (address_host_bytes(&header.source).size > 0) {
            client_set_peer(conn, &header.source);
            conn->identity.local = header.destination;
        }
        client_begin(conn);
        task_defer(&conn->task);
        return;
    }
    if (io != IO_WAIT)
        client_end(conn, ENDING_DROP);
}

void client_accept(server_context *server, const listener_options *listener, int fd,
                   const address *peer) {
    static const client_protocol proxy_header_stage = {proxy_header_serve, opening_expire, NULL};
    const server_options *options = server_settings_of(server->current)->options;
    if (!admission_enter(server->admission, options->limits.connections)) {
        close(fd);
        return;
    }
    metric_add(&accepted, 1);
    client_connection *conn = NEW(client_connection);
    conn->protocol = &proxy_header_stage;
    conn->is_draining = server->is_draining;
    conn->server = server;
    conn->requester.methods = &client_requester_methods;
    conn->opening = generation_hold(server->current);
    conn->identity.listener = listener->at;
    conn->identity.is_tls = listener->tls;
    conn->identity.local =
        address_is_wildcard(&listener->at) ? socket_local_address(fd) : listener->at;
    client_set_peer(conn, peer);
    list_push_back(&server->clients, &conn->link);
    task_init(&conn->task, server->loop, client_run);
    timer_init(&conn->timer, server->loop, client_timer_expired);
    timer_set(&conn->timer, options->timeouts.handshake_ms);

    const option_networks *relays = &listener->proxy_protocol_from;
    if (!byte_stream_open(&conn->stream, fd, &conn->task))
        client_end(conn, ENDING_DROP);
    else if (!networks_contain(relays->items, relays->count, peer))
        client_begin(conn);
}
