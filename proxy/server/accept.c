#include "proxy/server/accept.h"

#include "base/net/proxy_protocol.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/server/closing.h"
#include "proxy/server/http1_server.h"
#include "proxy/server/http2_server.h"
#include "proxy/server/opening.h"
#include "proxy/server/tunnel.h"
#include "proxy/tls/server.h"

#include <unistd.h>

METRIC_COUNTER(bad_proxy_headers, METRICS_PROXY, "tlsfarm_proxy_protocol_errors_total",
               "Connections closed for a missing or invalid PROXY header.");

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

static void handshake_serve(client_connection *conn) {
    io_status status = tls_connection_handshake(conn->stream.tls);
    if (status == IO_FAILED)
        opening_log_failure(conn);
    if (status == IO_FAILED || status == IO_END)
        client_end(conn, status == IO_FAILED ? ENDING_CUT : ENDING_DROP);
    if (status != IO_OK)
        return;

    const tls_facts *facts = tls_connection_facts(conn->stream.tls);
    if (facts->is_challenge) { /* RFC 8737 §4: no data follows the handshake */
        client_end(conn, ENDING_LINGER);
        return;
    }
    opening_take_facts(conn);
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

/* Once the client's address is known, which may take a PROXY header. */
static void client_begin(client_connection *conn) {
    static const client_protocol handshake = {handshake_serve, opening_expire, NULL};
    const server_settings *settings = server_settings_of(conn->opening);
    if (!opening_admit_peer(conn)) {
        client_end(conn, ENDING_DROP);
        return;
    }
    if (conn->identity.is_tls) {
        conn->stream.tls = tls_connection_accept(conn->server->tls, settings->sites.certificates,
                                                 &conn->identity.listener, &conn->stream.sock);
        opening_limit_handshake(conn);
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
        if (address_is_set(&header.source)) {
            opening_set_peer(conn, &header.source);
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
    client_connection *conn = opening_begin(server, listener, client_run, client_timer_expired);
    if (!conn) {
        close(fd);
        return;
    }
    conn->protocol = &proxy_header_stage;
    conn->identity.local =
        address_is_wildcard(&listener->at) ? socket_local_address(fd) : listener->at;
    opening_set_peer(conn, peer);

    const option_networks *relays = &listener->proxy_protocol_from;
    if (!byte_stream_open(&conn->stream, fd, &conn->task))
        client_end(conn, ENDING_DROP);
    else if (!networks_contain(relays->items, relays->count, peer))
        client_begin(conn);
}
