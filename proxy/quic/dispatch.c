#include "proxy/quic/endpoint_private.h"

#include "base/telemetry/metrics.h"

#include <errno.h>
#include <xxhash.h>

enum { INBOX_DATAGRAMS_PER_TURN = 64, FORWARDED_BYTES_MOST = 9216 };

typedef enum datagram_fate {
    FATE_DELIVERED,
    FATE_FIRST,
    FATE_TO_WORKER,
    FATE_TO_PREDECESSOR,
    FATE_NOT_FORWARDED,
    FATE_GREETING,
    FATE_RESET,
    FATE_UNKNOWN,
    FATE_MALFORMED,
} datagram_fate;

static const char *const fate_names[] = {
    [FATE_DELIVERED] = "delivered",
    [FATE_FIRST] = "first",
    [FATE_TO_WORKER] = "to_worker",
    [FATE_TO_PREDECESSOR] = "to_old_process",
    [FATE_NOT_FORWARDED] = "not_forwarded",
    [FATE_GREETING] = "greeting",
    [FATE_RESET] = "reset",
    [FATE_UNKNOWN] = "unknown",
    [FATE_MALFORMED] = "malformed",
};

METRIC_COUNTER_BY(fates, METRICS_PROXY, "tlsfarm_quic_datagrams_total",
                  "Datagrams that workers read, by what became of them. One that is passed to "
                  "another worker is counted there again.",
                  "result", fate_names);

/* One datagram on its way through this file. */
typedef struct arrival {
    quic_endpoint *endpoint;
    quic_listener *listener;
    bool is_forwarded;
    span whole, datagram; /* with and without a balancer's header */
    quic_path path;
    quic_packet packet;
} arrival;

/* The message is the datagram as it arrived, behind a relay header that holds its two ends. A later
 * version of the program must be able to write it. Returns 0 or an errno. */
static int inbox_send(int fd, const arrival *in) {
    if (in->whole.size > FORWARDED_BYTES_MOST)
        return EMSGSIZE;
    quic_relay_bytes bytes;
    span header = quic_relay_header_write(&bytes, &(quic_relay_header){.client = in->path.hop});
    struct iovec parts[] = {{(void *)header.data, header.size},
                            {(void *)in->whole.data, in->whole.size}};
    struct msghdr message = {.msg_iov = parts, .msg_iovlen = COUNT_OF(parts)};
    return sendmsg(fd, &message, MSG_NOSIGNAL) < 0 ? errno : 0;
}

static datagram_fate forward_to_worker(const arrival *in, size_t worker) {
    int error = inbox_send(in->endpoint->service->inboxes[worker].write_fd, in);
    return error ? FATE_NOT_FORWARDED : FATE_TO_WORKER;
}

/* The caller knows that no connection has this ID, here or in any process with the same keys. */
static datagram_fate reset_send(const arrival *in) {
    quic_endpoint *self = in->endpoint;
    span id = in->packet.destination_id;
    if (!quic_reset_budget_take(&self->resets, loop_now_ms(self->update.loop)))
        return FATE_UNKNOWN;
    if (in->path.is_relayed)
        quic_listener_end_id(in->listener, &in->path.hop, &in->path.relay, id);
    if (in->packet.is_long)
        return FATE_UNKNOWN;
    uint8_t token[QUIC_RESET_TOKEN_SIZE];
    quic_path_reset_token(self->service, &in->path, id, token);
    quic_reset bytes;
    span reset = quic_reset_write(&bytes, token, in->datagram.size);
    quic_endpoint_send(self, &in->path, reset, reset.size);
    return reset.size > 0 ? FATE_RESET : FATE_UNKNOWN;
}

static datagram_fate begin(const arrival *in, bool may_accept) {
    const quic_handler *handler = &in->endpoint->handler;
    handler->begin(handler->context, &in->path, in->datagram, may_accept);
    return FATE_FIRST;
}

/* All the first datagrams of one client must meet on one worker. */
static size_t first_worker(const arrival *in) {
    size_t workers = in->endpoint->service->worker_count;
    if (in->path.is_relayed)
        return in->path.relay.worker % workers;
    if (in->listener->port->group.count >= workers)
        return in->endpoint->worker; /* the kernel has chosen */
    span host = address_host_bytes(&in->path.hop.peer);
    return XXH3_64bits_withSeed(host.data, host.size, address_port(&in->path.hop.peer)) % workers;
}

/* The ID is the client's own choice, or that of another proxy or of an earlier start. */
static datagram_fate dispatch_foreign(const arrival *in) {
    if (quic_packet_may_begin(&in->packet, in->datagram)) {
        size_t worker = first_worker(in);
        if (worker != in->endpoint->worker && !in->is_forwarded)
            return forward_to_worker(in, worker);
        return begin(in, in->listener->port->is_accepting);
    }
    /* Every proxy behind a balancer would make the same token, so only an ID's issuer may. */
    bool may_reset =
        !in->path.is_relayed && quic_id_has_form(in->packet.destination_id, QUIC_ID_DIRECT);
    return may_reset ? reset_send(in) : FATE_UNKNOWN;
}

/* The ID is this proxy's, and its connection is gone or, after a Retry, yet to begin. */
static datagram_fate dispatch_unused(const arrival *in, bool may_accept) {
    if (!quic_packet_may_begin(&in->packet, in->datagram))
        return reset_send(in);
    datagram_fate fate = begin(in, may_accept);
    span id = in->packet.destination_id;
    hash_entry *entry = hash_map_find(&in->endpoint->ids, id);
    if (entry)
        bound_id_note_path(CONTAINER_OF(entry, bound_id, entry), &in->path);
    else if (in->path.is_relayed)
        quic_listener_end_id(in->listener, &in->path.hop, &in->path.relay, id);
    return fate;
}

static datagram_fate dispatch_other_generation(const arrival *in, uint16_t generation) {
    const quic_service *quic = in->endpoint->service;
    /* A successor's, in the moment when both read the sockets. The client will send it again. */
    if ((uint16_t)(generation - quic->generation) <= INT16_MAX)
        return FATE_NOT_FORWARDED;
    for (size_t i = 0; i < quic->predecessor_count; i++) {
        if (quic->predecessors[i].generation != generation)
            continue;
        int error = inbox_send(quic->predecessors[i].inbox.fd, in);
        if (error != ECONNREFUSED && error != ENOTCONN)
            return error ? FATE_NOT_FORWARDED : FATE_TO_PREDECESSOR;
    }
    return dispatch_unused(in, in->listener->port->is_accepting);
}

static datagram_fate dispatch_packet(const arrival *in) {
    quic_endpoint *self = in->endpoint;
    span id = in->packet.destination_id;
    hash_entry *entry = hash_map_find(&self->ids, id);
    if (entry) {
        bound_id *known = CONTAINER_OF(entry, bound_id, entry);
        bound_id_note_path(known, &in->path);
        self->handler.receive(known->binding, &in->path, in->datagram);
        return FATE_DELIVERED;
    }
    quic_id_owner owner;
    if (!quic_id_decode(&self->codecs[QUIC_ID_DIRECT], id, &owner) &&
        !quic_id_decode(&self->codecs[QUIC_ID_RELAYED], id, &owner))
        return dispatch_foreign(in);
    if (owner.generation != self->service->generation)
        return dispatch_other_generation(in, owner.generation);
    if (owner.worker >= self->service->worker_count)
        return FATE_UNKNOWN;
    if (owner.worker != self->worker)
        return forward_to_worker(in, owner.worker);
    /* A client that was sent a Retry has been let in, even if the port has stopped accepting. */
    return dispatch_unused(in, true);
}

/* Anyone may ask. The key shows only which worker of which proxy an ID belongs to, and only for
 * connections through a balancer, which passes on no client's greeting. */
static datagram_fate greeting_answer(quic_listener *listener, const udp_ends *hop, span datagram) {
    quic_greeting greeting;
    if (!quic_greeting_read(datagram, &greeting))
        return FATE_MALFORMED;
    greeting.type = QUIC_RELAY_WELCOME;
    greeting.key = listener->endpoint->service->keys.ids[QUIC_ID_RELAYED];
    greeting.is_accepting = listener->port->is_accepting;
    quic_relay_bytes welcome;
    udp_socket_send_one(&listener->share.sockets[0], hop, SPAN(""),
                        quic_greeting_write(&welcome, &greeting));
    return FATE_GREETING;
}

static datagram_fate dispatch(arrival *in, const udp_ends *hop) {
    const address *at = &in->listener->port->group.at;
    const quic_handler *handler = &in->endpoint->handler;
    quic_relay_type type;
    quic_relay_header relay;
    if (!quic_relay_type_of(in->whole, &type))
        in->path = quic_path_direct(at, hop);
    else if (type == QUIC_RELAY_GREETING)
        return greeting_answer(in->listener, hop, in->whole);
    else if (type == QUIC_RELAY_FROM_CLIENT && quic_relay_header_read(&in->datagram, &relay))
        in->path =
            quic_path_relayed(at, hop, &relay, handler->trusts(handler->context, at, &hop->peer),
                              &in->endpoint->service->keys.path);
    else
        return FATE_MALFORMED;
    return quic_packet_read(in->datagram, &in->packet) ? dispatch_packet(in) : FATE_MALFORMED;
}

void quic_dispatch(quic_listener *listener, const udp_ends *hop, span datagram, bool is_forwarded) {
    arrival in = {.endpoint = listener->endpoint,
                  .listener = listener,
                  .is_forwarded = is_forwarded,
                  .whole = datagram,
                  .datagram = datagram};
    metric_add_at(&fates, dispatch(&in, hop), 1);
}

void quic_dispatch_inbox(loop_task *read_inbox) {
    quic_endpoint *self = CONTAINER_OF(read_inbox, quic_endpoint, read_inbox);
    char bytes[QUIC_RELAY_HEADER_MOST + FORWARDED_BYTES_MOST];
    for (int i = 0; i < INBOX_DATAGRAMS_PER_TURN; i++) {
        ssize_t size = recv(self->inbox.fd, bytes, sizeof bytes, 0);
        if (size < 0)
            return;
        span datagram = span_make(bytes, (size_t)size);
        quic_relay_header header;
        quic_listener *listener = quic_relay_header_read(&datagram, &header)
                                      ? quic_listener_find(self, &header.client.local)
                                      : NULL;
        if (listener)
            quic_dispatch(listener, &header.client, datagram, true);
    }
    task_defer(read_inbox);
}
