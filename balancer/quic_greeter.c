#include "balancer/quic_greeter.h"

#include "balancer/quic_liveness.h"
#include "base/core/hash_map.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

#include <errno.h>
#include <inttypes.h>

enum { WARN_AFTER_MISSES = 3000 / QUIC_GREETING_PERIOD_MS };

METRIC_COUNTER(deaths, METRICS_BALANCER, "tlsfarm_balancer_quic_backend_deaths_total",
               "Proxies that were found dead, so that their HTTP/3 clients were reset.");

typedef struct greeted_port {
    hash_entry entry;
    address_key key;
    quic_greeter *greeter;
    address at;
    quic_target *target; /* NULL until it answers, and after it has died */
    quic_liveness liveness;
    uint64_t sent_nonce, answered_nonce; /* they count up from a random start */
    uint64_t needed_ms;                  /* when it was last a backend's, or had a flow */
    unsigned unexpected_misses;
    bool is_backend_address; /* for its target */
    probe connect;
} greeted_port;

struct quic_greeter {
    const backend_pool *pool;
    quic_routing *shared;
    hash_map ports;
    loop_timer next_round;
    udp_buffers *buffers;
    udp_socket sockets[2]; /* for IPv4 and IPv6; open once `context` is set */
};

static uint64_t now_ms_of(const quic_greeter *greeter) {
    return loop_now_ms(greeter->next_round.loop);
}

static greeted_port *port_find(const quic_greeter *greeter, const address *at) {
    address_key key;
    hash_entry *entry = hash_map_find(&greeter->ports, address_key_of(&key, at));
    return entry ? CONTAINER_OF(entry, greeted_port, entry) : NULL;
}

static void target_declare_dead(greeted_port *port, const char *evidence) {
    uint64_t flows = port->target->flows;
    log_write(flows > 0 ? LOG_WARNING : LOG_INFO,
              "the proxy at %s %s; HTTP/3 connections to reset: %" PRIu64,
              address_format(&port->at).text, evidence, flows);
    metric_add(&deaths, 1);
    quic_routing_declare_dead(port->greeter->shared, port->target, now_ms_of(port->greeter));
    port->target = NULL;
}

static void connect_ended(probe *connect, const probe_report *report) {
    greeted_port *port = CONTAINER_OF(connect, greeted_port, connect);
    bool is_unanswered = report->result == CHECK_TIMED_OUT || report->error == EHOSTUNREACH ||
                         report->error == ENETUNREACH;
    bool is_refused = report->error == ECONNREFUSED;
    /* Any other failure is this host's own, such as a lack of descriptors. */
    if (port->target && (is_refused || is_unanswered) &&
        quic_liveness_is_dead(&port->liveness, is_refused ? CONNECT_REFUSED : CONNECT_UNANSWERED))
        target_declare_dead(port, is_refused ? "has ended" : "cannot be reached");
}

static void welcome_received(udp_socket *sock, const udp_ends *ends, span datagram) {
    greeted_port *port = port_find(sock->context, &ends->peer);
    quic_greeting welcome;
    if (!port || !quic_greeting_read(datagram, &welcome) || welcome.type != QUIC_RELAY_WELCOME ||
        welcome.nonce <= port->answered_nonce || welcome.nonce > port->sent_nonce)
        return;
    port->answered_nonce = welcome.nonce;
    port->liveness = (quic_liveness){.was_accepting = welcome.is_accepting};
    port->unexpected_misses = 0;
    probe_stop(&port->connect);
    if (port->target && !quic_id_key_equal(&port->target->key, &welcome.key))
        target_declare_dead(port, "was restarted");
    if (!port->target) {
        port->target = quic_routing_add(port->greeter->shared, &port->at, &welcome.key);
        log_info("backend %s speaks HTTP/3", address_format(&port->at).text);
    }
    port->target->is_backend_address = port->is_backend_address;
    port->target->is_accepting = welcome.is_accepting;
}

/* NULL while it cannot be opened. */
static udp_socket *socket_for(quic_greeter *greeter, const address *to) {
    static const udp_receiver receiver = {.received = welcome_received};
    udp_socket *sock = &greeter->sockets[to->any.sa_family == AF_INET6];
    if (!sock->context) {
        address any = udp_any_address(to->any.sa_family);
        int fd;
        fault why;
        if (!udp_bind_shared(&any, &fd, 1, &why)) {
            log_limited(LOG_ERROR, "cannot greet %s: %s", address_format(to).text, why.text);
            return NULL;
        }
        udp_socket_open(sock, greeter->next_round.loop, fd);
        sock->context = greeter;
    }
    return udp_socket_start_reading(sock, greeter->buffers, &receiver) ? sock : NULL;
}

static void port_greet(greeted_port *port) {
    udp_socket *sock = socket_for(port->greeter, &port->at);
    if (!sock)
        return;
    quic_relay_bytes bytes;
    quic_greeting greeting = {.type = QUIC_RELAY_GREETING, .nonce = ++port->sent_nonce};
    udp_socket_send_one(sock, &(udp_ends){.peer = port->at}, SPAN(""),
                        quic_greeting_write(&bytes, &greeting));
}

/* NULL if there are too many. */
static greeted_port *port_need(quic_greeter *greeter, const address *at, bool is_backend_address) {
    greeted_port *port = port_find(greeter, at);
    if (!port && greeter->ports.count == QUIC_PORTS_MOST) {
        log_limited(LOG_WARNING, "balancer: over %d backend ports for HTTP/3; ignoring %s",
                    QUIC_PORTS_MOST, address_format(at).text);
        return NULL;
    }
    if (!port) {
        port = NEW(greeted_port);
        port->greeter = greeter;
        port->at = *at;
        port->sent_nonce = port->answered_nonce = random_secure_u64() / 2;
        probe_init(&port->connect, greeter->next_round.loop, connect_ended);
        hash_map_insert(&greeter->ports, &port->entry, address_key_of(&port->key, at));
        port_greet(port);
    }
    port->needed_ms = now_ms_of(greeter);
    port->is_backend_address |= is_backend_address;
    return port;
}

void quic_greeter_adopt(quic_greeter *greeter, const address *at, const quic_id_key *key,
                        bool is_backend_address, bool is_accepting) {
    greeted_port *port = port_need(greeter, at, is_backend_address);
    if (!port || port->target)
        return;
    port->target = quic_routing_add(greeter->shared, at, key);
    port->target->is_backend_address = is_backend_address;
    port->target->is_accepting = port->liveness.was_accepting = is_accepting;
}

static void port_free(greeted_port *port) {
    if (port->target)
        quic_routing_remove(port->greeter->shared, port->target);
    probe_stop(&port->connect);
    hash_map_remove(&port->greeter->ports, &port->entry);
    free(port);
}

void quic_greeter_follow(quic_greeter *greeter) {
    const balancer_options *options = greeter->pool->context.options;
    for (size_t i = 0; i < greeter->pool->count; i++) {
        for (size_t n = 0; n < options->listen.count; n++) {
            uint16_t backend_port = (uint16_t)options->listen.items[n].backend_port;
            address at = destination_address(greeter->pool->backends[i]->target, backend_port);
            port_need(greeter, &at, backend_port == 0);
        }
    }
}

static void port_check(greeted_port *port) {
    if (port->answered_nonce != port->sent_nonce)
        port->liveness.missed++;
    if (port->target) {
        const balancer_options *options = port->greeter->pool->context.options;
        port->target->is_accepting = quic_liveness_is_accepting(&port->liveness);
        if (quic_liveness_should_connect(&port->liveness) && !probe_is_running(&port->connect))
            probe_start(&port->connect, &(probe_plan){.connect = port->at,
                                                      .proxy_protocol = options->proxy_protocol,
                                                      .timeout_ms = options->check_timeout_ms});
    }
    port_greet(port);
}

/* A proxy that has left the config keeps its connections, as over TCP. */
static bool port_is_needed(greeted_port *port, uint64_t now_ms) {
    if (port->target && port->target->flows > 0)
        port->needed_ms = now_ms;
    return now_ms - port->needed_ms <= (port->target ? QUIC_SILENCE_MOST_MS : 0);
}

static void warn_of_silent_backends(const quic_greeter *greeter) {
    for (size_t i = 0; i < greeter->pool->count; i++) {
        const backend *server = greeter->pool->backends[i];
        greeted_port *port = port_find(greeter, &server->target->at);
        if (port && port->liveness.missed > 0 && server->health.state == BACKEND_UP &&
            ++port->unexpected_misses == WARN_AFTER_MISSES)
            log_warning("backend %s is up but does not answer on UDP, so it gets no HTTP/3; set "
                        "`http3: true` on its listener, and let UDP through",
                        address_format(&port->at).text);
    }
}

static void round_run(loop_timer *next_round) {
    quic_greeter *greeter = CONTAINER_OF(next_round, quic_greeter, next_round);
    HASH_MAP_EACH (entry, &greeter->ports)
        port_check(CONTAINER_OF(entry, greeted_port, entry));
    quic_greeter_follow(greeter);
    HASH_MAP_EACH (entry, &greeter->ports) {
        greeted_port *port = CONTAINER_OF(entry, greeted_port, entry);
        if (!port_is_needed(port, now_ms_of(greeter)))
            port_free(port);
    }
    warn_of_silent_backends(greeter);
    quic_routing_expire(greeter->shared, now_ms_of(greeter));
    timer_set(next_round, QUIC_GREETING_PERIOD_MS);
}

quic_backend_state quic_greeter_state_of(const quic_greeter *greeter, const backend *server) {
    const balancer_options *options = greeter->pool->context.options;
    quic_backend_state state = {0};
    for (size_t n = 0; n < options->listen.count; n++) {
        uint64_t backend_port = options->listen.items[n].backend_port;
        bool is_counted = false;
        for (size_t earlier = 0; earlier < n; earlier++)
            is_counted |= options->listen.items[earlier].backend_port == backend_port;
        address at = destination_address(server->target, (uint16_t)backend_port);
        const greeted_port *port = port_find(greeter, &at);
        if (port && port->target && !is_counted) {
            state.is_accepting |= port->target->is_accepting;
            state.flows += port->target->flows;
        }
    }
    return state;
}

quic_greeter *quic_greeter_create(event_loop *loop, const backend_pool *pool,
                                  quic_routing *shared) {
    quic_greeter *greeter = NEW(quic_greeter);
    greeter->pool = pool;
    greeter->shared = shared;
    greeter->buffers = udp_buffers_create();
    timer_init(&greeter->next_round, loop, round_run);
    timer_set(&greeter->next_round, QUIC_GREETING_PERIOD_MS);
    return greeter;
}

void quic_greeter_destroy(quic_greeter *greeter) {
    if (!greeter)
        return;
    HASH_MAP_EACH (entry, &greeter->ports)
        port_free(CONTAINER_OF(entry, greeted_port, entry));
    hash_map_free(&greeter->ports);
    for (size_t i = 0; i < COUNT_OF(greeter->sockets); i++)
        if (greeter->sockets[i].context)
            udp_socket_close(&greeter->sockets[i]);
    udp_buffers_free(greeter->buffers);
    timer_stop(&greeter->next_round);
    free(greeter);
}
