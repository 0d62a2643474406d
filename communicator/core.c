#include "communicator/core.h"

#include "base/telemetry/metrics.h"

static const char *const kinds[] = {
    [WIRE__DATAGRAM__BODY_DATA] = "data",           [WIRE__DATAGRAM__BODY_ACK] = "ack",
    [WIRE__DATAGRAM__BODY_NACK] = "nack",           [WIRE__DATAGRAM__BODY_HEARTBEAT] = "heartbeat",
    [WIRE__DATAGRAM__BODY_HELLO] = "hello",         [WIRE__DATAGRAM__BODY_ROSTER] = "roster",
    [WIRE__DATAGRAM__BODY_NOTE] = "question",       [WIRE__DATAGRAM__BODY_FAREWELL] = "farewell",
    [WIRE__DATAGRAM__BODY_BROADCAST] = "broadcast",
};

METRIC_COUNTER_BY(datagrams_sent, METRICS_FARM, "tlsfarm_farm_datagrams_sent_total",
                  "Datagrams sent to the farm; a multicast counts once.", "kind", kinds);

bool communicator_knows_repository(const communicator *node) {
    return node->self.shown.is_repository || node->membership.knows_repository;
}

static bool holds_key(const peer *other, const farm_key *key) {
    return other->known.key_ids[0] == key->id || other->known.key_ids[1] == key->id;
}

/* We seal with the first of our keys that the receivers hold. So nodes can take up a new key one by
 * one, wherever it stands in their files. */
const farm_key *core_key_for_peer(const communicator *node, const peer *to) {
    for (size_t i = 0; i < node->keys.count; i++)
        if (holds_key(to, &node->keys.items[i]))
            return &node->keys.items[i];
    return &node->keys.items[0];
}

static const farm_key *key_for_all(const communicator *node) {
    for (size_t i = 0; node->keys.count > 1 && i < node->members.count; i++) {
        const farm_key *key = core_key_for_peer(node, peer_of(node->members.items[i]));
        if (node->members.items[i]->state != MEMBER_DEAD && key != &node->keys.items[0])
            return key;
    }
    return &node->keys.items[0];
}

static bool all_open_hedged(const communicator *node) {
    for (size_t i = 0; i < node->members.count; i++)
        if (!node->members.items[i]->has_left &&
            !peer_of(node->members.items[i])->known.opens_hedged)
            return false;
    return node->members.count > 0;
}

static span seal(communicator *node, const farm_key *key, lane way, bool is_hedged,
                 const Wire__Datagram *body, char room[DATAGRAM_SIZE_MAX]) {
    ASSERT(wire__datagram__get_packed_size(body) <= ENVELOPE_BODY_MAX - SEAL_HEDGE_SIZE);
    size_t size = wire__datagram__pack(body, (uint8_t *)room + ENVELOPE_HEADER_SIZE);
    envelope header = {key->id, node->self.identity, way, ++node->counters[way],
                       is_hedged && !(node->safeguards_off & SAFEGUARD_HEDGED_NONCES)};
    return envelope_seal(&node->self.ciphers, key, &header, room, size);
}

static void emit(communicator *node, const address *to, const Wire__Datagram *body, span sealed) {
    metric_add_at(&datagrams_sent, body->body_case, 1);
    node->ports.send(node->ports.context, to, sealed);
}

void core_send_to_peer(communicator *node, peer *to, Wire__Datagram *body) {
    char room[DATAGRAM_SIZE_MAX];
    body->to = to->shown.id;
    emit(node, &to->shown.at, body,
         seal(node, core_key_for_peer(node, to), LANE_DIRECT, to->known.opens_hedged, body, room));
}

void core_send_to_address(communicator *node, const address *to, unsigned attempt,
                          Wire__Datagram *body) {
    char room[DATAGRAM_SIZE_MAX];
    const farm_key *key = &node->keys.items[attempt % node->keys.count];
    emit(node, to, body, seal(node, key, LANE_DIRECT, false, body, room));
}

void core_send_to_all(communicator *node, Wire__Datagram *body) {
    char room[DATAGRAM_SIZE_MAX];
    span sealed = seal(node, key_for_all(node), LANE_GROUP, all_open_hedged(node), body, room);
    bool multicasts = core_multicasts(node);
    if (multicasts)
        emit(node, &node->group, body, sealed);
    for (size_t i = 0; i < node->members.count; i++) {
        peer *other = peer_of(node->members.items[i]);
        if (other->shown.state == MEMBER_DEAD)
            continue;
        if (!multicasts)
            emit(node, &other->shown.at, body, sealed);
        else if (other->known.wants_unicast) /* sealed anew, as the multicast may arrive too */
            core_send_to_peer(node, other, body);
    }
}

void communicator_send_note(communicator *node, member *to, span note) {
    core_send_to_peer(node, peer_of(to), DATAGRAM_OF(NOTE, note, field_of_span(note)));
}

void communicator_broadcast(communicator *node, uint32_t kind, span payload) {
    Wire__Broadcast message = WIRE__BROADCAST__INIT;
    message.serial = ++node->broadcast_serial;
    message.kind = kind;
    message.payload = field_of_span(payload);
    core_send_to_all(node, DATAGRAM_OF(BROADCAST, broadcast, &message));
}
