#include "proxy/server/client.h"

#include "base/core/memory.h"
#include "base/net/proxy_protocol.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/server/closing.h"
#include "proxy/server/http1_server.h"
#include "proxy/server/http2_server.h"
#include "proxy/server/tunnel.h"
#include "proxy/worker.h"

#include <unistd.h>

METRIC_COUNTER(accepted, METRICS_PROXY, "tlsfarm_connections_total", "Client connections taken.");
METRIC_COUNTER(bad_preambles, METRICS_PROXY, "tlsfarm_proxy_protocol_errors_total",
               "Connections closed for a missing or invalid PROXY header.");
METRIC_COUNTER(slow_starts, METRICS_PROXY, "tlsfarm_handshake_timeouts_total",
               "Connections closed because their PROXY header or handshake took too long.");

static void client_release(client *self) {
    if (self->protocol->release)
        self->protocol->release(self);
    self->protocol = &closing_protocol;
}

/* A connection may stay for days, and must not keep old settings alive. Requests hold their own. */
static void client_end_opening(client *self) {
    if (self->opening)
        generation_release(self->opening);
    self->opening = NULL;
}

void client_free(client *self) {
    client_release(self);
    admission *gate = &self->worker->parts->gate;
    admission_leave(gate);
    if (self->counts_by_peer)
        admission_leave_client(gate, &self->identity.peer);
    byte_stream_close(&self->stream);
    task_cancel(&self->task);
    timer_stop(&self->timer);
    list_remove(&self->by_worker);
    client_end_opening(self);
    free(self);
}

void client_end(client *self, client_ending ending) {
    if (self->ending == ENDING_NONE)
        self->ending = ending;
    task_defer(&self->task);
}

static void client_run(loop_task *task) {
    client *self = CONTAINER_OF(task, client, task);
    if (self->ending == ENDING_NONE)
        self->protocol->serve(self);
    if (self->ending == ENDING_NONE)
        return;
    if (self->protocol != &closing_protocol) {
        client_release(self);
        closing_begin(self);
    }
    closing_protocol.serve(self);
}

static void client_alarm(loop_timer *timer) {
    client *self = CONTAINER_OF(timer, client, timer);
    uint64_t stalled_ms = self->patience_ms > 0 && byte_stream_queued(&self->stream) > 0
                              ? socket_stalled_ms(self->stream.sock.watch.fd)
                              : UINT64_MAX;
    if (stalled_ms < self->patience_ms)
        timer_set(timer, self->patience_ms - stalled_ms);
    else if (self->ending == ENDING_NONE || self->protocol == &closing_protocol)
        self->protocol->expire(self);
}

void client_await(client *self, uint64_t patience_ms) {
    bool moved = byte_stream_take_progress(&self->stream);
    if (patience_ms > 0 && (moved || patience_ms != self->patience_ms))
        timer_set(&self->timer, patience_ms);
    self->patience_ms = patience_ms;
}

void client_drain(client *self) {
    if (self->is_draining || self->ending != ENDING_NONE)
        return;
    self->is_draining = true;
    task_defer(&self->task);
}

void clients_drain(worker *owner) {
    LIST_EACH (link, &owner->clients)
        client_drain(CONTAINER_OF(link, client, by_worker));
}

void clients_close(worker *owner) {
    size_t count = 0;
    LIST_EACH (link, &owner->clients) {
        client *self = CONTAINER_OF(link, client, by_worker);
        if (self->ending == ENDING_NONE) {
            socket_reset_on_close(self->stream.sock.watch.fd);
            count++;
        }
        client_free(self);
    }
    if (count > 0)
        log_warning("closed %zu connections that outlasted drain_timeout", count);
}

static void opening_expire(client *self) {
    metric_add(&slow_starts, 1);
    log_limited(LOG_INFO, "closing %s: no handshake in time (see proxy.timeouts.handshake)",
                self->peer_text.text);
    client_end(self, ENDING_DROP);
}

static void handshake_serve(client *self) {
    io_status status = tls_connection_handshake(self->stream.tls);
    if (status == IO_FAILED)
        log_limited(LOG_INFO, "TLS with %s failed: %s", self->peer_text.text,
                    tls_connection_error(self->stream.tls));
    if (status == IO_FAILED || status == IO_END)
        client_end(self, status == IO_FAILED ? ENDING_CUT : ENDING_DROP);
    if (status != IO_OK)
        return;

    const tls_facts *facts = tls_connection_facts(self->stream.tls);
    self->identity.certificate = facts->client_certificate;
    self->identity.session_handle = facts->session_handle;
    bool is_tcp = self->opening->shared->proxy.sites.items[facts->site].is_tcp;
    client_end_opening(self);
    if (is_tcp)
        tunnel_open(self);
    else if (facts->alpn == TLS_ALPN_HTTP2)
        http2_server_start(self);
    else
        http1_server_start(self);
    self->protocol->serve(self);
}

static void client_set_peer(client *self, const address *peer) {
    self->identity.peer = *peer;
    self->peer_text = address_format_host(peer);
    self->identity.peer_text = span_of(self->peer_text.text);
}

/* Now it is known who the client is. */
static void client_begin(client *self) {
    static const client_protocol handshake = {handshake_serve, opening_expire, NULL};
    const settings *held = self->opening->shared;
    uint64_t limit = held->proxy.limits.connections_per_client;
    if (limit > 0) {
        self->counts_by_peer =
            admission_enter_client(&self->worker->parts->gate, &self->identity.peer, limit);
        if (!self->counts_by_peer) {
            client_end(self, ENDING_DROP);
            return;
        }
    }
    if (self->identity.is_tls) {
        self->stream.tls =
            tls_connection_accept(self->worker->sessions, held->certificates, &self->stream.sock);
        self->protocol = &handshake;
    } else {
        client_end_opening(self);
        http1_server_start(self);
    }
}

static void preamble_serve(client *self) {
    buffered_socket *raw = &self->stream.sock;
    io_status io;
    while ((io = buffered_socket_fill(raw, 4 * KIB)) == IO_OK) {
        proxy_header header;
        proxy_header_status status = proxy_header_parse(buffer_span(&raw->in), &header);
        if (status == PROXY_HEADER_MORE)
            continue;
        if (status == PROXY_HEADER_INVALID) {
            metric_add(&bad_preambles, 1);
            log_limited(LOG_WARNING,
                        "closing %s: it is in proxy_protocol_from, but sent no valid PROXY header",
                        self->peer_text.text);
            break;
        }
        buffer_consume(&raw->in, header.size);
        buffer_rest(&raw->in);
        if (address_host_bytes(&header.source).size > 0) {
            client_set_peer(self, &header.source);
            self->identity.local = header.destination;
        }
        client_begin(self);
        task_defer(&self->task);
        return;
    }
    if (io != IO_WAIT)
        client_end(self, ENDING_DROP);
}

void client_accept(worker *owner, const listener_options *listener, int fd, const address *peer) {
    static const client_protocol preamble = {preamble_serve, opening_expire, NULL};
    const proxy_options *options = &owner->current->shared->proxy;
    if (!admission_enter(&owner->parts->gate, options->limits.connections)) {
        close(fd);
        return;
    }
    metric_add(&accepted, 1);
    client *self = NEW(client);
    self->protocol = &preamble;
    self->is_draining = owner->is_draining;
    self->worker = owner;
    self->opening = generation_hold(owner->current);
    self->listener_at = listener->at;
    self->identity.is_tls = listener->tls;
    self->identity.local =
        address_is_wildcard(&listener->at) ? socket_local_address(fd) : listener->at;
    client_set_peer(self, peer);
    list_push_back(&owner->clients, &self->by_worker);
    task_init(&self->task, owner->loop, client_run);
    timer_init(&self->timer, owner->loop, client_alarm);
    timer_set(&self->timer, options->timeouts.handshake_ms);

    const option_networks *relays = &listener->proxy_protocol_from;
    if (!byte_stream_open(&self->stream, fd, &self->task))
        client_end(self, ENDING_DROP);
    else if (!networks_contain(relays->items, relays->count, peer))
        client_begin(self);
}
