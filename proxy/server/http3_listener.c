#include "proxy/server/http3_listener.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "proxy/server/http3_server.h"

struct http3_listener {
    server_context *server;
    quic_handler handler;
    quic_endpoint *endpoint;
    retry_keys keys;
    http3_handshakes handshakes;
};

/* A limit on each client must go by a proven address, or anybody could use up another's. */
static bool needs_retry(const http3_listener *self, const server_limits *limits) {
    return self->handshakes.unvalidated >= HTTP3_UNVALIDATED_HANDSHAKES ||
           self->handshakes.count >= MIN(HTTP3_HANDSHAKES, limits->connections / 2) ||
           limits->connections_per_client > 0 || rate_rule_is_given(&limits->handshakes);
}

static void make_room(http3_listener *self) {
    if (self->handshakes.count < HTTP3_HANDSHAKES)
        return;
    log_limited(LOG_WARNING, "closing the oldest QUIC handshakes: a worker has %d under way",
                HTTP3_HANDSHAKES);
    http3_server_evict(&self->handshakes);
}

static void on_first_packet(void *context, const quic_path *path, span datagram, bool may_accept) {
    http3_listener *self = context;
    first_packet packet = {.endpoint = self->endpoint,
                           .keys = &self->keys,
                           .path = path,
                           .datagram = datagram,
                           .now_ms = loop_now_ms(self->server->loop)};
    if (!first_packet_read(&packet))
        return;
    const server_options *options = server_options_now(self->server);
    const listener_options *listener = server_options_find_listener(options, &path->listener);
    if (!may_accept || !listener || !listener->http3) {
        first_packet_refuse(&packet);
    } else if (!packet.is_validated && needs_retry(self, &options->limits)) {
        first_packet_send_retry(&packet);
    } else {
        make_room(self);
        http3_server_accept(self->server, listener, &self->handshakes, &packet);
    }
}

static bool trusts(void *context, const address *at, const address *relay) {
    const http3_listener *self = context;
    const listener_options *listener =
        server_options_find_listener(server_options_now(self->server), at);
    return listener && networks_contain(listener->proxy_protocol_from.items,
                                        listener->proxy_protocol_from.count, relay);
}

http3_listener *http3_listener_open(server_context *server, quic_service *service, size_t worker) {
    http3_listener *self = NEW(http3_listener);
    self->server = server;
    self->handler = (quic_handler){http3_server_receive, on_first_packet, trusts, self};
    self->endpoint = quic_endpoint_open(service, worker, server->loop, &self->handler);
    self->keys = retry_keys_create(quic_endpoint_token_key(self->endpoint));
    list_init(&self->handshakes.oldest_first);
    return self;
}

bool http3_listener_is_busy(const http3_listener *self) {
    return quic_endpoint_is_busy(self->endpoint);
}

void http3_listener_close(http3_listener *self) {
    quic_endpoint_close(self->endpoint);
    retry_keys_free(&self->keys);
    free(self);
}
