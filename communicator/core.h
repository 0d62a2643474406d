/* The communicator's insides, shared by its parts:
 *
 *     communicator.c  opens datagrams and hands them out; seals and sends
 *     membership.c    admission, heartbeats, failure detection, the fallback to unicast
 *     discovery.c     whom to greet: seeds, and members that others know
 *     outbox.c        our numbered datagrams: sending, repairs, acknowledgements
 *     inbox.c         each member's: order, NACKs, acknowledging
 */
#pragma once

#include "base/core/hash_map.h"
#include "base/core/list.h"
#include "base/core/random.h"
#include "communicator/communicator.h"
#include "communicator/decoder.h"
#include "communicator/discovery.h"
#include "communicator/inbox.h"
#include "communicator/membership.h"
#include "communicator/outbox.h"

/* Whoever has sent a rightly sealed datagram. It is a member once it is admitted. */
struct peer {
    member shown;
    incarnation identity;
    hash_entry by_identity;
    list link;
    list busy_link; /* while `in` or `acks` has work or a timer */
    envelope_ciphers ciphers;
    replay_window windows[LANE_COUNT];
    peer_status known;
    inbox in;
    ack_state acks;
};

struct communicator {
    communicator_ports ports;
    communicator_listener listener;
    unsigned safeguards_off;
    address group;
    uint64_t now_ms;
    uint64_t queue_delay_ms; /* how long the last datagram waited in our socket, within reason */
    random_sequence jitter;

    farm_keys keys;
    uint64_t counters[LANE_COUNT];
    peer self; /* for our name and ciphers, and our own multicasts when they come back */

    list peers, busy;
    hash_map by_identity;
    member_list members;
    membership membership;
    discovery search;
    outbox out;
    uint64_t settled_mark;

    decoder scratch;
    refusal_log refusals;
};

static inline peer *peer_of(const member *who) {
    return CONTAINER_OF(who, peer, shown);
}

static inline bool core_multicasts(const communicator *node) {
    return address_is_multicast(&node->group);
}

/* Has the next run look at the peer's inbox and acknowledgements. */
static inline void core_mark_busy(communicator *node, peer *other) {
    if (!list_is_linked(&other->busy_link))
        list_push_back(&node->busy, &other->busy_link);
}

static inline void core_tell_changed(communicator *node, peer *other) {
    node->listener.changed(node->listener.context, &other->shown);
}

/* Frees the peer. */
void core_forget(communicator *node, peer *other);

void core_send_to_peer(communicator *node, peer *to, Wire__Datagram *body);

/* To whoever has this address. Successive values of `attempt` try our keys in turn. */
void core_send_to_address(communicator *node, const address *to, unsigned attempt,
                          Wire__Datagram *body);

/* To every member that is not dead, by the cheapest way that reaches it. */
void core_send_to_all(communicator *node, Wire__Datagram *body);

/* A Wire__Datagram that holds `value` as its `field`. */
#define DATAGRAM_OF(FIELD, field, value)                                                           \
    (&(Wire__Datagram){.base = PROTOBUF_C_MESSAGE_INIT(&wire__datagram__descriptor),               \
                       .body_case = WIRE__DATAGRAM__BODY_##FIELD,                                  \
                       .field = (value)})
