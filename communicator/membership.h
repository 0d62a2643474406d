/* Who belongs to the farm, and who is alive. Internal to the communicator.
 *
 * A sealed datagram may be a replay. So its sender is called a stranger, and is ignored, until
 * it has echoed a challenge of ours. */
#pragma once

#include "communicator/communicator.h"
#include "proto/communicator.pb-c.h"

typedef struct peer peer;

/* What we know of one peer. */
typedef struct peer_status {
    bool admitted, has_left;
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

enum { RETIRED_MAX = 64 };

typedef struct membership {
    uint64_t check_ms, beat_ms;
    uint64_t heartbeat_serial;
    bool knows_repository_itself, knows_repository;
    uint64_t roster_digest;
    incarnation retired[RETIRED_MAX]; /* a ring of those that were restarted */
    size_t retired_count;
} membership;

void membership_notice_stranger(communicator *node, peer *stranger);

/* Takes a stranger's datagram, and greets or admits it. */
void membership_meet(communicator *node, peer *stranger, const envelope *header,
                     const Wire__Datagram *body, const address *from);
void membership_remove(communicator *node, peer *other);

/* For every datagram from a member, before it is handed out. */
void membership_hear(communicator *node, peer *from, lane way);
void membership_take_heartbeat(communicator *node, peer *from, const Wire__Heartbeat *heartbeat);
void membership_take_probe(communicator *node, peer *from, const Wire__Hello *hello);
void membership_take_farewell(communicator *node, peer *from);

void membership_send_heartbeat(communicator *node, peer *to);
void membership_greet_address(communicator *node, const address *to, unsigned attempt);

/* These two do what is due, and lower the deadline to the next. */
void membership_check(communicator *node, uint64_t *deadline_ms);
void membership_beat(communicator *node, uint64_t *deadline_ms);
