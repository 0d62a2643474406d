#include "proxy/server/opening.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/server/client_requester.h"
#include "proxy/server/handshake_limit.h"
#include "proxy/tls/server.h"

METRIC_COUNTER(accepted, METRICS_PROXY, "tlsfarm_connections_total", "Client connections taken.");
METRIC_COUNTER(handshake_timeouts, METRICS_PROXY, "tlsfarm_handshake_timeouts_total",
               "Connections closed because their PROXY header or handshake took too long.");

client_connection *opening_begin(server_context *server, const listener_options *listener,
                                 task_function *run, timer_function *expired) {
    const server_options *options = server_settings_of(server->current)->options;
    if (!admission_enter(server->admission, options->limits.connections))
        return NULL;
    metric_add(&accepted, 1);
    client_connection *conn = NEW(client_connection);
    conn->is_draining = server->is_draining;
    conn->server = server;
    conn->requester.methods = &client_requester_methods;
    conn->opening = generation_hold(server->current);
    conn->identity.listener = listener->at;
    conn->identity.is_tls = listener->tls;
    list_push_back(&server->clients, &conn->link);
    task_init(&conn->task, server->loop, run);
    timer_init(&conn->timer, server->loop, expired);
    timer_set(&conn->timer, options->timeouts.handshake_ms);
    return conn;
}

void opening_set_peer(client_connection *conn, const address *peer) {
    conn->identity.peer = *peer;
    conn->peer_text = address_format_host(peer);
    conn->identity.peer_text = span_of(conn->peer_text.text);
}

static const server_limits *limits_of(const client_connection *conn) {
    return &server_settings_of(conn->opening)->options->limits;
}

bool opening_admit_peer(client_connection *conn) {
    uint64_t limit = limits_of(conn)->connections_per_client;
    conn->counts_by_peer =
        limit > 0 && admission_enter_client(conn->server->admission, &conn->identity.peer, limit);
    return limit == 0 || conn->counts_by_peer;
}

static bool may_make_full_handshake(void *context) {
    const client_connection *conn = context;
    return handshake_limit_admits(conn->server->pipeline->rate_limits, &limits_of(conn)->handshakes,
                                  &conn->identity.peer);
}

void opening_limit_handshake(client_connection *conn) {
    if (rate_rule_is_given(&limits_of(conn)->handshakes))
        tls_connection_limit_full_handshake(conn->stream.tls, may_make_full_handshake, conn);
}

void opening_take_facts(client_connection *conn) {
    const tls_facts *facts = tls_connection_facts(conn->stream.tls);
    conn->identity.server_name = facts->server_name;
    conn->identity.protocol = facts->protocol;
    conn->identity.certificate = facts->client_certificate;
    conn->identity.session_handle = facts->session_handle;
    conn->identity.tls_version = facts->version;
    conn->identity.subject = facts->client_subject;
}

void opening_log_failure(const client_connection *conn) {
    log_limited(LOG_INFO, "TLS with %s failed: %s", conn->peer_text.text,
                tls_connection_error(conn->stream.tls));
}

void opening_expire(client_connection *conn) {
    metric_add(&handshake_timeouts, 1);
    log_limited(LOG_INFO, "closing %s: no handshake in time (see proxy.timeouts.handshake)",
                conn->peer_text.text);
    client_end(conn, ENDING_DROP);
}
