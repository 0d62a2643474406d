#include "balancer/quic_relay.h"

#include "balancer/quic_flows.h"
#include "base/core/memory.h"
#include "base/quic/packet.h"
#include "base/telemetry/metrics.h"

enum { EXPIRY_PERIOD_MS = 1000, DRAIN_POLL_MS = 20, RESETS_PER_MS = 128 };

typedef enum datagram_fate {
    FATE_PLACED,
    FATE_TO_BACKEND,
    FATE_TO_CLIENT,
    FATE_DEAD_BACKEND,
    FATE_NO_BACKEND,
    FATE_DRAINING,
    FATE_UNKNOWN_ID,
    FATE_MALFORMED,
    FATE_NOT_FROM_BACKEND,
} datagram_fate;

static const char *const fate_names[] = {
    [FATE_PLACED] = "placed",
    [FATE_TO_BACKEND] = "to_backend",
    [FATE_TO_CLIENT] = "to_client",
    [FATE_DEAD_BACKEND] = "dead_backend",
    [FATE_NO_BACKEND] = "no_backend",
    [FATE_DRAINING] = "draining",
    [FATE_UNKNOWN_ID] = "unknown_id",
    [FATE_MALFORMED] = "malformed",
    [FATE_NOT_FROM_BACKEND] = "not_from_backend",
};

enum { TO_BACKEND, TO_CLIENT };
static const char *const direction_names[] = {"to_backend", "to_client"};

METRIC_COUNTER_BY(fates, METRICS_BALANCER, "tlsfarm_balancer_quic_datagrams_total",
                  "QUIC datagrams: placed by bucket, relayed either way, or dropped and why.",
                  "result", fate_names);
METRIC_COUNTER_BY(relayed, METRICS_BALANCER, "tlsfarm_balancer_quic_bytes_total",
                  "Bytes of QUIC datagrams relayed.", "direction", direction_names);
METRIC_COUNTER(resets, METRICS_BALANCER, "tlsfarm_balancer_quic_resets_total",
               "Stateless resets sent to the clients of dead proxies.");

typedef struct relay_listener {
    quic_relay *relay;
    address at;
    uint16_t backend_port;
    udp_share share;
} relay_listener;

struct quic_relay {
    routing *buckets;
    routing_table *table;
    quic_flows flows;
    quic_reset_budget reset_budget;
    udp_buffers *buffers;
    ARRAY_OF(relay_listener) listeners;
    udp_share upstream[2];
    loop_task targets_changed;
    loop_timer next_resets, next_expiry, drain_poll;
    loop_task *drained; /* set once it drains */

    /* Datagrams that follow one another on one way leave in one system call. */
    udp_socket *pending_socket;
    udp_burst pending;
    quic_relay_bytes pending_header;
};

static uint64_t now_ms_of(const quic_relay *relay) {
    return loop_now_ms(relay->targets_changed.loop);
}

static void pending_send(quic_relay *relay) {
    if (relay->pending.count > 0)
        udp_socket_send(relay->pending_socket, &relay->pending);
}

static void pending_add(quic_relay *relay, udp_socket *sock, const udp_ends *ends, span header,
                        span datagram) {
    udp_burst *burst = &relay->pending;
    if (burst->count > 0 && sock == relay->pending_socket &&
        address_equal(&ends->peer, &burst->ends.peer) &&
        address_equal(&ends->local, &burst->ends.local) && span_equal(header, burst->prefix) &&
        udp_burst_add(burst, datagram))
        return;
    pending_send(relay);
    relay->pending_socket = sock;
    memcpy(relay->pending_header.bytes, header.data, header.size);
    burst->prefix = span_make(relay->pending_header.bytes, header.size);
    burst->ends = *ends;
    burst->datagrams[burst->count++] = datagram;
}

/* NULL if no listener has that address. */
static udp_socket *client_socket(const quic_relay *relay, const udp_ends *client) {
    for (size_t i = 0; i < relay->listeners.count; i++)
        if (udp_address_covers(&relay->listeners.items[i].at, &client->local))
            return relay->listeners.items[i].share.sockets;
    return NULL;
}

static void reset_send(quic_relay *relay, const udp_ends *client, span id, size_t trigger_size) {
    uint8_t token[QUIC_RESET_TOKEN_SIZE];
    quic_reset_token(&relay->flows.shared->secret, SPAN(""), id, token);
    quic_reset bytes;
    span reset = quic_reset_write(&bytes, token, trigger_size);
    udp_socket *sock = client_socket(relay, client);
    if (sock && reset.size > 0) {
        udp_socket_send_one(sock, client, SPAN(""), reset);
        metric_add(&resets, 1);
    }
}

/* A client that waits for a reply sends nothing, so it has to be told unasked. */
static void orphans_reset(loop_timer *next_resets) {
    quic_relay *relay = CONTAINER_OF(next_resets, quic_relay, next_resets);
    quic_flow orphan;
    for (int i = 0; i < RESETS_PER_MS; i++) {
        if (!quic_flows_take_orphan(&relay->flows, &orphan))
            return;
        reset_send(relay, &orphan.client, span_make(orphan.id, sizeof orphan.id), SIZE_MAX);
    }
    timer_set(next_resets, 1);
}

static void targets_follow(loop_task *targets_changed) {
    quic_relay *relay = CONTAINER_OF(targets_changed, quic_relay, targets_changed);
    quic_flows_refresh(&relay->flows);
    orphans_reset(&relay->next_resets);
}

static void flows_expire(loop_timer *next_expiry) {
    quic_relay *relay = CONTAINER_OF(next_expiry, quic_relay, next_expiry);
    routing_refresh(relay->buckets, &relay->table);
    uint64_t idle_ms = MIN(relay->table->settings.idle_timeout_ms, (uint64_t)QUIC_SILENCE_MOST_MS);
    quic_flows_expire(&relay->flows, now_ms_of(relay) - MIN(idle_ms, now_ms_of(relay)));
    timer_set(next_expiry, EXPIRY_PERIOD_MS);
}

static quic_route *route_to(const relay_listener *listener, const destination *backend) {
    address at = destination_address(backend, listener->backend_port);
    return quic_flows_route_at(&listener->relay->flows, &at);
}

static bool is_accepting(const void *listener, const destination *backend) {
    const quic_route *route = route_to(listener, backend);
    return route && route->target->is_accepting;
}

/* Where a new connection from this client would go; NULL if nowhere. */
static quic_route *route_by_bucket(const relay_listener *listener, const address *client) {
    quic_relay *relay = listener->relay;
    routing_refresh(relay->buckets, &relay->table);
    uint8_t bucket = routing_bucket(relay->table->settings.spread, client);
    const destination *backend = routing_pick_where(relay->table, bucket, is_accepting, listener);
    return backend ? route_to(listener, backend) : NULL;
}

static void backend_send(quic_relay *relay, const quic_route *route, uint16_t worker,
                         const udp_ends *client, span datagram) {
    const address *at = &route->target->at;
    udp_socket *sock = relay->upstream[at->any.sa_family == AF_INET6].sockets;
    if (!sock)
        return;
    quic_relay_header header = {QUIC_RELAY_FROM_CLIENT, worker, relay->flows.shared->secret,
                                *client};
    quic_relay_bytes bytes;
    pending_add(relay, sock, &(udp_ends){.peer = *at}, quic_relay_header_write(&bytes, &header),
                datagram);
    metric_add_at(&relayed, TO_BACKEND, datagram.size);
}

static datagram_fate first_place(quic_relay *relay, const quic_route *route, const udp_ends *client,
                                 span datagram) {
    if (relay->drained)
        return FATE_DRAINING;
    if (!route)
        return FATE_NO_BACKEND;
    /* These bits of the hash have no part in choosing the bucket. */
    uint16_t worker = (uint16_t)(routing_address_hash(&client->peer) >> 32);
    backend_send(relay, route, worker, client, datagram);
    return FATE_PLACED;
}

static datagram_fate client_datagram_relay(const relay_listener *listener, const udp_ends *client,
                                           span datagram) {
    quic_relay *relay = listener->relay;
    quic_packet packet;
    if (!quic_packet_read(datagram, &packet))
        return FATE_MALFORMED;
    span id = packet.destination_id;
    quic_flow *flow = quic_flows_find(&relay->flows, id);
    if (!flow) {
        bool may_begin = quic_packet_may_begin(&packet, datagram);
        if (!may_begin && !quic_id_has_form(id, QUIC_ID_RELAYED))
            return FATE_UNKNOWN_ID;
        uint16_t worker = 0;
        quic_route *by_bucket = route_by_bucket(listener, &client->peer);
        quic_route *route =
            quic_flows_route_of(&relay->flows, id, listener->backend_port, by_bucket, &worker);
        /* No reset for an unknown ID: it may be that of a live proxy which has yet to answer. */
        if (!route)
            return may_begin ? first_place(relay, by_bucket, client, datagram) : FATE_UNKNOWN_ID;
        if (route->is_dead) {
            if (quic_reset_budget_take(&relay->reset_budget, now_ms_of(relay)))
                reset_send(relay, client, id, datagram.size);
            return FATE_DEAD_BACKEND;
        }
        flow = quic_flows_add(&relay->flows, id, route, relay->table->settings.max_connections);
        if (!flow) {
            backend_send(relay, route, worker, client, datagram);
            return FATE_TO_BACKEND;
        }
        flow->worker = worker;
    }
    flow->client = *client;
    quic_flows_touch(&relay->flows, flow, now_ms_of(relay));
    backend_send(relay, flow->route, flow->worker, client, datagram);
    return FATE_TO_BACKEND;
}

static void client_datagram_received(udp_socket *sock, const udp_ends *ends, span datagram) {
    metric_add_at(&fates, client_datagram_relay(sock->context, ends, datagram), 1);
}

static void client_batch_ended(udp_socket *sock) {
    pending_send(((relay_listener *)sock->context)->relay);
}

static void backend_datagram_received(udp_socket *sock, const udp_ends *ends, span datagram) {
    (void)ends; /* anyone can forge a source address, so only the secret counts */
    quic_relay *relay = sock->context;
    quic_relay_header header;
    udp_socket *out = NULL;
    if (quic_relay_header_read(&datagram, &header) && header.type != QUIC_RELAY_FROM_CLIENT &&
        quic_reset_key_equal(&header.secret, &relay->flows.shared->secret))
        out = client_socket(relay, &header.client);
    if (!out) {
        metric_add_at(&fates, FATE_NOT_FROM_BACKEND, 1);
    } else if (header.type == QUIC_RELAY_TO_CLIENT) {
        pending_add(relay, out, &header.client, SPAN(""), datagram);
        metric_add_at(&fates, FATE_TO_CLIENT, 1);
        metric_add_at(&relayed, TO_CLIENT, datagram.size);
    } else {
        quic_flow *flow = quic_flows_find(&relay->flows, datagram);
        if (flow)
            quic_flows_remove(&relay->flows, flow);
    }
}

static void backend_batch_ended(udp_socket *sock) {
    pending_send(sock->context);
}

static void sockets_close(quic_relay *relay) {
    for (size_t i = 0; i < relay->listeners.count; i++)
        udp_share_close(&relay->listeners.items[i].share);
    for (size_t i = 0; i < COUNT_OF(relay->upstream); i++)
        udp_share_close(&relay->upstream[i]);
}

static bool sockets_open(quic_relay *relay, const quic_relay_plan *plan) {
    event_loop *loop = relay->targets_changed.loop;
    for (size_t i = 0; i < relay->listeners.count; i++) {
        const balancer_listener *options = &plan->options->listen.items[i];
        relay_listener *listener = &relay->listeners.items[i];
        *listener = (relay_listener){relay, options->at, (uint16_t)options->backend_port, {0}};
        if (!udp_share_open(&listener->share, &plan->sockets->listeners.items[i], plan->worker,
                            plan->workers, loop, listener))
            return false;
    }
    for (size_t i = 0; i < COUNT_OF(relay->upstream); i++)
        if (!udp_share_open(&relay->upstream[i], &plan->sockets->upstream[i], plan->worker,
                            plan->workers, loop, relay))
            return false;
    return true;
}

static bool sockets_start_reading(quic_relay *relay) {
    static const udp_receiver from_clients = {client_datagram_received, client_batch_ended};
    static const udp_receiver from_backends = {backend_datagram_received, backend_batch_ended};
    for (size_t i = 0; i < relay->listeners.count; i++)
        if (!udp_share_start_reading(&relay->listeners.items[i].share, relay->buffers,
                                     &from_clients))
            return false;
    for (size_t i = 0; i < COUNT_OF(relay->upstream); i++)
        if (!udp_share_start_reading(&relay->upstream[i], relay->buffers, &from_backends))
            return false;
    return true;
}

/* The kernel may give this worker the datagrams of any other's flow, so all wait for the last.
 * After an upgrade the flows are the successor's. */
static void drain_check(loop_timer *drain_poll) {
    quic_relay *relay = CONTAINER_OF(drain_poll, quic_relay, drain_poll);
    if (relay->flows.shared->flows > 0 && socket_turn_now() == TURN_OURS) {
        timer_set(drain_poll, DRAIN_POLL_MS);
        return;
    }
    sockets_close(relay);
    quic_flows_expire(&relay->flows, UINT64_MAX);
    task_defer(relay->drained);
}

void quic_relay_drain(quic_relay *relay, loop_task *drained) {
    relay->drained = drained;
    timer_set(&relay->drain_poll, DRAIN_POLL_MS);
}

bool quic_relay_has_drained(const quic_relay *relay) {
    return relay->drained && !timer_is_set(&relay->drain_poll);
}

quic_relay *quic_relay_create(event_loop *loop, const quic_relay_plan *plan, fault *why) {
    quic_relay *relay = NEW(quic_relay);
    relay->buckets = plan->buckets;
    relay->buffers = udp_buffers_create();
    relay->listeners.count = plan->options->listen.count;
    relay->listeners.items = memory_zeroed(relay->listeners.count, sizeof(relay_listener));
    quic_flows_init(&relay->flows, plan->targets);
    task_init(&relay->targets_changed, loop, targets_follow);
    timer_init(&relay->next_resets, loop, orphans_reset);
    timer_init(&relay->next_expiry, loop, flows_expire);
    timer_init(&relay->drain_poll, loop, drain_check);
    timer_set(&relay->next_expiry, EXPIRY_PERIOD_MS);
    quic_routing_watch(plan->targets, &relay->targets_changed);
    if (sockets_open(relay, plan) && sockets_start_reading(relay))
        return relay;
    fault_set_errno(why, "cannot relay HTTP/3");
    quic_relay_destroy(relay);
    return NULL;
}

void quic_relay_destroy(quic_relay *relay) {
    if (!relay)
        return;
    quic_routing_unwatch(relay->flows.shared, &relay->targets_changed);
    task_cancel(&relay->targets_changed);
    timer_stop(&relay->next_resets);
    timer_stop(&relay->next_expiry);
    timer_stop(&relay->drain_poll);
    sockets_close(relay);
    quic_flows_free(&relay->flows);
    routing_table_release(relay->table);
    udp_buffers_free(relay->buffers);
    free(relay->listeners.items);
    free(relay);
}
