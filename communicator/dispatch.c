/* Creates and runs the communicator. Opens each datagram and passes it to the part that it is for.
 */
#include "communicator/communicator.h"

#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "communicator/discovery.h"
#include "communicator/heartbeat.h"
#include "communicator/inbox.h"
#include "communicator/membership.h"
#include "communicator/outbox.h"
#include "communicator/timing.h"

#include <stdio.h>

/* For a moment after a member comes or goes, what it sent before, or to our last incarnation, may
 * still arrive. That is dropped, but is no sign of a replay. */
enum { STRAGGLER_MS = 500 };

METRIC_COUNTER(datagrams_received, METRICS_FARM, "tlsfarm_farm_datagrams_received_total",
               "Datagrams that reached the farm's port, refused ones too.");

static span identity_bytes(const incarnation *identity) {
    return span_make(identity->bytes, sizeof identity->bytes);
}

static void register_peer(communicator *node, peer *other, const incarnation *identity) {
    cursor at = cursor_over(identity_bytes(identity));
    other->shown.id = cursor_integer(&at, sizeof other->shown.id);
    other->identity = *identity;
    hash_map_insert(&node->by_identity, &other->by_identity, identity_bytes(&other->identity));
}

static void draw_identity(communicator *node) {
    incarnation identity;
    node->ports.random(node->ports.context, &identity, sizeof identity);
    register_peer(node, &node->self, &identity);
}

/* After a jump in time this process may be a copy of one that ran on, and has used its counters.
 * Under a new incarnation it has new keys, and the members admit it as they would after a restart.
 * It keeps what it knows of them. */
void communicator_check_time(communicator *node, uint64_t now_ms) {
    node_timing *timing = &node->timing;
    node->now_ms = now_ms;
    timing_check_wall(node);
    outbox_age(&node->out, timing->lost_ms - timing->outbox_lost_ms);
    timing->outbox_lost_ms = timing->lost_ms;
    if (!timing->has_jumped)
        return;
    timing->has_jumped = false;
    log_info("farm: time has jumped, so this node joins the farm anew");
    node->out.last_before_jump = node->out.control.sent;
    node->last_identity = node->self.identity;
    hash_map_remove(&node->by_identity, &node->self.by_identity);
    envelope_ciphers_clear(&node->self.ciphers);
    draw_identity(node);
    communicator_announce(node);
}

communicator *communicator_create(const communicator_settings *settings) {
    communicator *node = NEW(communicator);
    node->ports = settings->ports;
    node->listener = settings->listener;
    node->safeguards_off = settings->safeguards_off;
    node->group = settings->group;
    node->keys = *settings->keys;
    list_init(&node->peers);
    list_init(&node->busy);
    node->ports.random(node->ports.context, &node->jitter, sizeof node->jitter);

    draw_identity(node);
    node->last_identity = node->self.identity;
    node->membership.knows_repository = node->membership.knows_repository_itself =
        settings->expects_repository;
    snprintf(node->self.shown.name, sizeof node->self.shown.name, "%s", settings->name);
    node->self.shown.is_repository = settings->is_repository;
    node->self.shown.at = settings->advertised;
    outbox_init(&node->out);
    return node;
}

void communicator_destroy(communicator *node) {
    LIST_EACH (link, &node->peers) {
        membership_forget(node, CONTAINER_OF(link, peer, link));
    }
    envelope_ciphers_clear(&node->self.ciphers);
    hash_map_free(&node->by_identity);
    free(node->members.items);
    discovery_free(&node->search);
    outbox_free(&node->out);
    decoder_free(&node->scratch);
    memory_free_secret(node, sizeof *node);
}

void communicator_set_keys(communicator *node, const farm_keys *keys) {
    node->keys = *keys;
    envelope_ciphers_clear(&node->self.ciphers);
    LIST_EACH (link, &node->peers) {
        envelope_ciphers_clear(&CONTAINER_OF(link, peer, link)->ciphers);
    }
    communicator_announce(node);
}

/* Receiving. */

static void refuse(communicator *node, refusal reason, const address *from) {
    refusal_note(&node->refusals, reason, "datagram", from, node->now_ms);
}

static void dispatch(communicator *node, peer *sender, const Wire__Datagram *body,
                     uint64_t waited_ms) {
    switch (body->body_case) {
    case WIRE__DATAGRAM__BODY_DATA:
        body->data->age_ms += waited_ms;
        /* Time that this node has lost would count against it. It will be repaired. */
        if (!communicator_doubts_time(node))
            inbox_take(node, sender, body->data);
        break;
    case WIRE__DATAGRAM__BODY_ACK:
        outbox_take_ack(node, sender, body->ack);
        break;
    case WIRE__DATAGRAM__BODY_NACK:
        outbox_take_nack(node, sender, body->nack);
        break;
    case WIRE__DATAGRAM__BODY_HEARTBEAT:
        membership_take_heartbeat(node, sender, body->heartbeat);
        break;
    case WIRE__DATAGRAM__BODY_HELLO:
        membership_take_probe(node, sender, body->hello);
        break;
    case WIRE__DATAGRAM__BODY_ROSTER:
        discovery_take_roster(node, sender, body->roster);
        break;
    case WIRE__DATAGRAM__BODY_NOTE:
        node->listener.note(node->listener.context, &sender->shown, span_of_field(body->note));
        break;
    case WIRE__DATAGRAM__BODY_BROADCAST:
        if (replay_window_accept(&sender->broadcasts, body->broadcast->serial))
            node->listener.broadcast(node->listener.context, &sender->shown, body->broadcast->kind,
                                     span_of_field(body->broadcast->payload), waited_ms);
        break;
    case WIRE__DATAGRAM__BODY_FAREWELL:
        membership_take_farewell(node, sender);
        break;
    default: /* a later release's addition */
        break;
    }
}

static void take_own(communicator *node, const envelope *header, const Wire__Datagram *body,
                     const address *from) {
    if (header->way == LANE_GROUP)
        outbox_hear_self(node,
                         body->body_case == WIRE__DATAGRAM__BODY_DATA ? body->data->number : 0);
    else if (body->to == 0)
        discovery_find_self(node, from);
    else
        refuse(node, REFUSAL_REPLAYED, from);
}

static void take_body(communicator *node, peer *sender, const envelope *header,
                      const Wire__Datagram *body, const arrival *received) {
    const address *from = received->from;
    bool is_fresh =
        header->counter >= sender->known.first_counters[header->way] && !sender->shown.has_left;
    bool is_for_us = body->to == 0 || body->to == node->self.shown.id;
    if (sender == &node->self) {
        take_own(node, header, body, from);
    } else if (!sender->known.admitted) {
        membership_meet(node, sender, header, body, from);
    } else if (is_fresh && is_for_us) {
        membership_hear(node, sender, header->way);
        dispatch(node, sender, body, received->waited_ms);
        if (body->body_case == WIRE__DATAGRAM__BODY_HELLO)
            discovery_note_answer(node, sender, from);
    } else if (node->now_ms > sender->known.met_ms + STRAGGLER_MS) {
        refuse(node, REFUSAL_REPLAYED, from);
    }
}

/* Opens a datagram from an incarnation that we have no record of, and makes one if it is genuine.
 */
static peer *open_from_stranger(communicator *node, const farm_key *key, const envelope *header,
                                const arrival *received, char *room, span *plain) {
    envelope_ciphers ciphers = {0};
    if (!envelope_open(&ciphers, key, header, received->datagram, room, plain)) {
        envelope_ciphers_clear(&ciphers);
        return NULL;
    }
    peer *stranger = NEW(peer);
    stranger->ciphers = ciphers;
    stranger->shown.at = *received->from; /* it is greeted even if this body proves unreadable */
    register_peer(node, stranger, &header->sender);
    list_push_back(&node->peers, &stranger->link);
    membership_notice_stranger(node, stranger);
    return stranger;
}

static void open_and_take(communicator *node, const farm_key *key, const envelope *header,
                          const arrival *received) {
    const address *from = received->from;
    span datagram = received->datagram;
    char room[ENVELOPE_BODY_MAX];
    span plain;
    hash_entry *entry = hash_map_find(&node->by_identity, identity_bytes(&header->sender));
    peer *sender = entry ? CONTAINER_OF(entry, peer, by_identity) : NULL;
    if (!sender &&
        span_equal(identity_bytes(&header->sender), identity_bytes(&node->last_identity)))
        return; /* our own multicast, from before a jump in time */
    if (!sender && node->by_identity.count > MEMBERS_MAX) {
        refuse(node, REFUSAL_UNCONFIRMED, from);
        return;
    }
    if (!sender)
        sender = open_from_stranger(node, key, header, received, room, &plain);
    else if (!envelope_open(&sender->ciphers, key, header, datagram, room, &plain))
        sender = NULL;

    const Wire__Datagram *body;
    if (!sender)
        refuse(node, REFUSAL_FORGED, from);
    else if (!replay_window_accept(&sender->windows[header->way], header->counter))
        refuse(node, REFUSAL_REPLAYED, from);
    else if (!(body = decoder_unpack(&node->scratch, &wire__datagram__descriptor, plain)))
        refuse(node, REFUSAL_MALFORMED, from);
    else
        take_body(node, sender, header, body, received);
    decoder_reset(&node->scratch);
    explicit_bzero(room, plain.size);
}

void communicator_receive(communicator *node, const arrival *received, uint64_t now_ms) {
    const address *from = received->from;
    span datagram = received->datagram;
    envelope header;
    const farm_key *key;
    communicator_check_time(node, now_ms);
    node->waited_ms = received->waited_ms;
    metric_add(&datagrams_received, 1);
    if (datagram.size > 0 && datagram.data[0] != PROTOCOL_VERSION &&
        datagram.data[0] != ENVELOPE_HEDGED_VERSION)
        refuse(node, REFUSAL_UNKNOWN_VERSION, from);
    else if (!envelope_read(datagram, &header))
        refuse(node, REFUSAL_MALFORMED, from);
    else if (!(key = farm_keys_find(&node->keys, header.key_id)))
        refuse(node, REFUSAL_WRONG_KEY, from);
    else
        open_and_take(node, key, &header, received);
}

/* Running. */

uint64_t communicator_run(communicator *node, uint64_t now_ms) {
    uint64_t deadline_ms = NO_DEADLINE;
    node->now_ms = now_ms;
    timing_run(node, &deadline_ms);
    communicator_check_time(node, now_ms);
    membership_check(node, &deadline_ms);
    discovery_run(node, &deadline_ms);
    LIST_EACH (link, &node->busy) {
        outbox_check_lag(node, CONTAINER_OF(link, peer, busy_link));
    }
    outbox_run(node, &deadline_ms);
    LIST_EACH (link, &node->busy) {
        peer *other = CONTAINER_OF(link, peer, busy_link);
        uint64_t due_ms = NO_DEADLINE;
        inbox_run(node, other, &due_ms);
        outbox_retransmit(node, other, &due_ms);
        if (due_ms == NO_DEADLINE && other->in.hold_count == 0)
            list_remove(link);
        deadline_ms = MIN(deadline_ms, due_ms);
    }
    heartbeat_run(node, &deadline_ms);
    return deadline_ms;
}

void communicator_leave(communicator *node, uint64_t now_ms) {
    Wire__Farewell farewell = WIRE__FAREWELL__INIT;
    if (!node->search.has_begun)
        return;
    node->now_ms = now_ms;
    outbox_send_rest(node);
    core_send_to_all(node, DATAGRAM_OF(FAREWELL, farewell, &farewell));
}

static stream *make_stream(communicator *node, bool is_caller, const farm_keys *keys,
                           const address *other) {
    uint8_t salt[SEAL_SALT_SIZE];
    node->ports.random(node->ports.context, salt, sizeof salt);
    return stream_create(is_caller, keys, salt, other, &node->refusals);
}

stream *communicator_connect(communicator *node, member *to) {
    farm_keys chosen = {{*core_key_for_peer(node, peer_of(to))}, 1};
    stream *connection = make_stream(node, true, &chosen, &to->at);
    farm_keys_wipe(&chosen);
    node->ports.connect(node->ports.context, connection, &to->at);
    return connection;
}

stream *communicator_accept(communicator *node, const address *from) {
    return make_stream(node, false, &node->keys, from);
}

uint64_t communicator_lag(const member *who) {
    const peer *other = peer_of(who);
    uint64_t lacking = other->in.last_known + 1 - other->in.next,
             owing = unacknowledged_count(&other->acks);
    return MAX(lacking, owing);
}

communicator_usage communicator_measure(const communicator *node) {
    communicator_usage usage = {(size_t)(node->out.next - node->out.oldest), 0,
                                node->refusals.counts, node->out.repair_count};
    for (size_t i = 0; i < node->members.count; i++)
        usage.held = MAX(usage.held, peer_of(node->members.items[i])->in.held_count);
    return usage;
}
