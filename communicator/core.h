/* The communicator's state, and the sealing and sending of datagrams. The other parts build on it.
 * Each of them calls only those listed below it:
 *
 *     dispatch.c    creates and runs the communicator; opens datagrams and passes them on
 *     membership.c  admission, failure detection, the fallback to unicast
 *     discovery.c   whom to greet: seeds, and members that others know
 *     greeting.c    sends a Hello
 *     outbox.c      our numbered datagrams: sending, repairs, acknowledgements
 *     inbox.c       each member's: order, NACKs, acknowledging
 *     heartbeat.c   makes and sends our heartbeats
 *     timing.c      round trips, the members' clocks, and jumps in our own
 */
#pragma once

#include "base/core/hash_map.h"
#include "base/core/list.h"
#include "base/core/random.h"
#include "communicator/communicator.h"
#include "communicator/decoder.h"
#include "communicator/flow.h"
#include "communicator/piece.h"

typedef struct peer peer;

/* An address to greet. A seed is greeted for as long as no member has it; an address that another
 * member reported, a few times. */
typedef struct contact {
    address at;
    bool is_seed, is_self;
    bool is_vacated;      /* the last process there said farewell */
    uint64_t answered_by; /* the member that last answered from there, or 0 */
    unsigned attempts;
    uint64_t greet_ms;
} contact;

typedef struct discovery {
    ARRAY_OF(contact) contacts;
    seed_state seeds;
    size_t silent_count; /* seeds that no member has */
    bool has_begun, has_searched;
    uint64_t begun_ms, run_ms, roster_ms;
    uint64_t first_roster_ms; /* when a member that is ready first told us its own; 0 if none has */
} discovery;

enum { INBOX_HELD_MAX = 512, INBOX_HOLDS_MAX = 4 };

typedef struct inbox {
    uint64_t next;       /* to deliver */
    uint64_t last_known; /* to have been sent; at least `next` - 1 */
    piece **held;        /* those that came early, by number; NULL while there are none */
    size_t held_count;
    buffer joined; /* the pieces so far of a longer message */
    bool is_joining;

    uint64_t asked_through;
    uint64_t ask_ms, ask_again_ms; /* 0 while not set */
    unsigned unanswered_nacks;

    uint64_t ack_from; /* acknowledgements say nothing about earlier numbers */
    uint64_t acknowledged, verdict_ms;
    bool ack_is_due;
    verdict_list verdicts;

    /* From `number` on nothing is settled until `mark` is. */
    struct {
        uint64_t number, mark;
    } holds[INBOX_HOLDS_MAX];
    size_t hold_count;
} inbox;

/* What we know of one peer. */
typedef struct peer_status {
    bool admitted, opens_hedged;
    uint64_t met_ms; /* when it was first heard; then when it was admitted; then when it left */
    uint64_t our_challenge, its_challenge;
    uint64_t greet_ms; /* no greeting before this */
    unsigned greetings;
    address source; /* of its last datagram as a stranger */

    uint64_t first_counters[LANE_COUNT]; /* earlier datagrams are not known to be fresh */

    uint64_t heartbeat_serial;
    uint32_t key_ids[FARM_KEYS_MAX];
    bool knows_repository;
    uint64_t sent_before; /* our last number when it was admitted, or came back to life */

    bool multicasts;
    uint64_t group_heard_ms;
    bool is_unheard;    /* its multicasts do not reach us */
    bool sends_unicast; /* and it knows */
    bool wants_unicast; /* ours do not reach it */
} peer_status;

enum { ROUND_TRIP_SAMPLES = 4, ROUND_TRIP_MAX_MS = 1000, HEARTBEAT_ECHOES_MAX = 4 };

/* See timing.h. */
typedef struct peer_timing {
    uint64_t stamp_ms, stamp_came_ms; /* its last heartbeat, by its steady clock and by ours */
    uint64_t round_trips_ms[ROUND_TRIP_SAMPLES], round_trip_count;
    int64_t wall_offset_ms; /* the last sample */

    int64_t leads_ms[2];   /* of its steady clock over ours, in this window and the last */
    int64_t burst_lead_ms; /* the greatest among the samples since `burst_ms` */
    uint64_t sample_count, burst_count, burst_ms;
    uint64_t leap_ms; /* during a doubt: how much time it says that we lost */
    bool contradicts; /* or it says that we lost none */
} peer_timing;

typedef struct node_timing {
    clock_watch wall;
    uint64_t wall_leap_ms, wall_leapt_ms; /* its last jump ahead, and when that was */
    uint64_t lost_ms, untold_lost_ms;
    uint64_t outbox_lost_ms; /* as much of `lost_ms` as the outbox has been aged by */
    uint64_t doubt_until_ms; /* 0 while there is no doubt */
    bool has_jumped;         /* and this node has yet to begin a new incarnation */
    size_t echo_turn;
} node_timing;

/* What a heartbeat points into. */
typedef struct heartbeat_room {
    uint32_t key_ids[FARM_KEYS_MAX];
    Wire__Echo echoes[HEARTBEAT_ECHOES_MAX], *echo_pointers[HEARTBEAT_ECHOES_MAX];
} heartbeat_room;

enum { RETIRED_MAX = 64 };

typedef struct membership {
    uint64_t check_ms, beat_ms;
    uint64_t heartbeat_serial;
    bool knows_repository_itself, knows_repository;
    size_t dead_count, left_count; /* the first does not include the second */
    uint64_t roster_digest;
    incarnation retired[RETIRED_MAX]; /* a ring of those that were restarted */
    size_t retired_count;
} membership;

/* Numbers from `oldest` to `control.sent` are kept for repairs; the rest, below `next`, wait. */
typedef struct outbox {
    piece **ring;
    size_t capacity; /* a power of two */
    uint64_t oldest, next, repair_count;
    uint64_t last_before_jump; /* the last that was sent before time jumped on this node */
    flow control;
} outbox;

/* What one member has acknowledged, and what we still expect of it. */
typedef struct ack_state {
    uint64_t from, delivered, settled; /* its last ACK */
    verdict_list verdicts;

    uint64_t first_expected, last_expected, last_durable;
    uint64_t progress_ms, retransmit_ms;
    unsigned retransmits;
    uint64_t round_trip_eighths; /* of a millisecond, smoothed */
} ack_state;

/* Whoever has sent a rightly sealed datagram. It is a member once it is admitted. */
struct peer {
    member shown;
    incarnation identity;
    hash_entry by_identity;
    list link;
    list busy_link; /* while `in` or `acks` has work or a timer */
    envelope_ciphers ciphers;
    replay_window windows[LANE_COUNT], broadcasts;
    peer_status known;
    peer_timing timing;
    inbox in;
    ack_state acks;
};

struct communicator {
    communicator_ports ports;
    communicator_listener listener;
    unsigned safeguards_off;
    address group;
    uint64_t now_ms;
    uint64_t waited_ms; /* how long the last datagram waited in our socket */
    random_sequence jitter;

    farm_keys keys;
    uint64_t counters[LANE_COUNT], broadcast_serial;
    peer self; /* for our name and ciphers, and our own multicasts when they come back */
    incarnation last_identity; /* ours before the last jump in time */

    list peers, busy;
    hash_map by_identity;
    member_list members;
    membership membership;
    node_timing timing;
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

/* How long an answer from this member may take on the way, with some margin. */
static inline uint64_t core_path_ms(const communicator *node, const peer *other) {
    return node->safeguards_off & SAFEGUARD_ROUND_TRIP ? 0 : other->shown.round_trip_ms * 5 / 4;
}

/* The key to seal with for this peer. */
const farm_key *core_key_for_peer(const communicator *node, const peer *to);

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
