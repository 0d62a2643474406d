/* One node's end of the farm's network: who the members are, and reliable, ordered, sealed messages
 * to all of them. It knows nothing of records. docs/internals/protocol.md describes the protocol.
 *
 * No I/O. A driver feeds it datagrams, calls communicator_run after each batch of
 * input or calls, and again at the deadline that this returns; datagrams leave through its ports.
 * One thread. */
#pragma once

#include "base/core/clock.h"
#include "communicator/envelope.h"
#include "communicator/stream.h"

#define NO_DEADLINE UINT64_MAX

enum {
    MEMBERS_MAX = 1024,
    MEMBER_NAME_SIZE = 256,
    /* What one datagram holds of a message or a note. */
    PIECE_SIZE_MAX = ENVELOPE_BODY_MAX - SEAL_HEDGE_SIZE - 40,
    MESSAGE_SIZE_MAX = 128 * 1024,
    HISTORY_MAX = 8192, /* datagrams kept for repairs or waiting to be sent */
};

typedef struct communicator communicator;

typedef enum member_state { MEMBER_ALIVE, MEMBER_SUSPECT, MEMBER_DEAD } member_state;

/* What the layer above says about its node. Heartbeats carry it. */
typedef struct member_notice {
    bool ready;
    uint64_t news, room_bytes;
} member_notice;

/* One incarnation of another node. Read-only but for `attachment`, and valid until `forgotten`. */
typedef struct member {
    uint64_t id;
    char name[MEMBER_NAME_SIZE];
    bool is_repository;
    address at;
    member_state state;
    bool is_lagging; /* it has stopped acknowledging, so nothing waits for it */
    bool has_left;   /* it is dead because it said farewell */
    member_notice notice;
    uint64_t heard_ms;
    uint64_t round_trip_ms;     /* 0 until measured */
    bool round_trip_is_settled; /* it rests on several samples */
    int64_t clock_offset_ms;    /* how far its time of day is ahead of ours; 0 if unknown */
    void *attachment;           /* the listener's */
} member;

typedef ARRAY_OF(member *) member_list;

/* The driver's side. */
typedef struct communicator_ports {
    /* Sends one datagram, or drops it. */
    void (*send)(void *context, const address *to, span datagram);

    /* Takes over a new stream and connects it. */
    void (*connect)(void *context, stream *connection, const address *to);

    /* Unpredictable bytes, on which the keys depend. */
    void (*random)(void *context, void *bytes, size_t size);

    /* The time now, which may be later than the `now_ms` of the call that is running. */
    clock_reading (*read_clocks)(void *context);
    void *context;
} communicator_ports;

/* What a listener makes of a message. */
typedef struct delivery {
    uint64_t verdict; /* goes back to the sender; usually 0 */
    uint64_t mark;    /* the message is settled once communicator_settle has been given this */
    bool is_declined; /* it was not kept, so the sender's receipt is RECEIPT_NEVER */
} delivery;

/* The side of the layer above. These may send notes, and must call nothing else that changes the
 * communicator. */
typedef struct communicator_listener {
    /* Each member's messages come in the order of publishing, and none twice. */
    delivery (*message)(void *context, member *from, span message, uint64_t age_ms);
    void (*note)(void *context, member *from, span note);
    void (*broadcast)(void *context, member *from, uint32_t kind, span payload, uint64_t age_ms);

    /* Some of its messages will never come: they are too old to be repaired. */
    void (*missed)(void *context, member *from);

    /* It is new, or its state, its lagging or its notice has changed. */
    void (*changed)(void *context, member *who);
    void (*forgotten)(void *context, member *who);
    void *context;
} communicator_listener;

/* The simulator turns these off, to show that its checks notice. */
typedef enum safeguard {
    SAFEGUARD_ORDER = 1,
    SAFEGUARD_FLOW_CONTROL = 2,
    SAFEGUARD_HISTORY_BOUND = 4,
    SAFEGUARD_HEDGED_NONCES = 8,
    SAFEGUARD_LOST_TIME = 16,
    SAFEGUARD_ROUND_TRIP = 32,
} safeguard;

typedef struct communicator_settings {
    const char *name;
    bool is_repository;
    bool expects_repository; /* the farm has one, whether or not it has been seen */
    address advertised;      /* with a wildcard host, others use the source of our datagrams */
    address group;           /* no address for unicast */
    const farm_keys *keys;
    communicator_ports ports;
    communicator_listener listener;
    unsigned safeguards_off;
} communicator_settings;

/* Keeps no pointer from `settings` but the two contexts. Sends nothing until it first runs. */
communicator *communicator_create(const communicator_settings *settings);

/* Calls `forgotten` for each member. Destroy the streams first. */
void communicator_destroy(communicator *node);

/* For the driver. */

typedef struct arrival {
    const address *from;
    span datagram;
    uint64_t waited_ms; /* in the receive queue, as when this process was stopped */
} arrival;

void communicator_receive(communicator *node, const arrival *received, uint64_t now_ms);

/* A stream for an incoming connection, whose first message proves that it holds the farm key. The
 * caller closes it. */
stream *communicator_accept(communicator *node, const address *from);

/* Sends what is due. Returns when to run again. */
uint64_t communicator_run(communicator *node, uint64_t now_ms);

typedef enum seed_state {
    SEEDS_PENDING, /* names are being looked up for the first time */
    SEEDS_PARTIAL, /* some name has no address so far */
    SEEDS_COMPLETE,
} seed_state;

/* Replaces the addresses to join through. */
void communicator_set_seeds(communicator *node, const address *seeds, size_t count,
                            seed_state state);
void communicator_set_keys(communicator *node, const farm_keys *keys);

/* Sends what still waits, and tells the farm that this node is gone. */
void communicator_leave(communicator *node, uint64_t now_ms);

/* Members. */

/* The `id` by which the others know this node. It changes when time jumps, since this process may
 * then be one of several copies. */
uint64_t communicator_own_id(const communicator *node);
/* Everyone else, the dead too. Valid until the communicator next receives or runs. */
member_list communicator_members(const communicator *node);

/* Whether the search for members that follows a start is over. Once true it stays true. */
bool communicator_has_searched(const communicator *node);

/* Whether nothing suggests that there is another node: no member, and no seed but this node. */
bool communicator_is_whole_farm(const communicator *node);

typedef void seed_visitor(void *context, const address *at);

/* Visits the seeds behind which there may be a member that this node has not met. `at` is NULL for
 * names that have no address so far. */
void communicator_visit_silent_seeds(const communicator *node, seed_visitor *visit, void *context);

/* Whether a member that another node reports is this node, or an earlier process of it. */
bool communicator_is_self(const communicator *node, const member *reported);

/* The longest round trip to a member that is alive. */
uint64_t communicator_round_trip_ms(const communicator *node);

/* Whether the farm has a repository, alive or not. */
bool communicator_knows_repository(const communicator *node);

/* Its datagrams that we lack, or ours that it has not acknowledged. */
uint64_t communicator_lag(const member *who);

/* A change of `ready` or `news` is announced at once. */
void communicator_set_notice(communicator *node, member_notice notice);

/* Sends a heartbeat after what has been published, so that whoever lost that finds out now. */
void communicator_announce(communicator *node);

/* Time that this node's steady clock did not count. */

/* Looks for a jump, as receiving and running do too. Call it before using a stream. */
void communicator_check_time(communicator *node, uint64_t now_ms);

/* Whether it may have lost time that has not been taken yet. Until that is settled, in about a
 * second, the lifetimes that it has counted may be too long and must not be passed on. */
bool communicator_doubts_time(const communicator *node);

/* What it has been found to have lost since the last call. */
uint64_t communicator_take_lost_time(communicator *node);

/* A request for records carries a stamp, so that a node that has only just woken finds that out
 * before it answers. A stamp of 0 is none. */
uint64_t communicator_stamp(const communicator *node);
void communicator_take_stamp(communicator *node, uint64_t member_id, uint64_t steady_ms);

/* Messages. */

typedef enum publish_flag {
    PUBLISH_EVERYONE_ACKNOWLEDGES = 1, /* else repositories alone do */
    PUBLISH_DURABLE = 2,               /* we will ask whether it is settled */
} publish_flag;

/* The numbers of a message's datagrams. */
typedef struct message_range {
    uint64_t first, last;
} message_range;

/* Queues a message for every member. Fails when too much waits already. */
MUST_USE bool communicator_publish(communicator *node, span message, unsigned flags,
                                   uint64_t now_ms, message_range *range);

/* Whether flow control holds datagrams back, so that one more message would only wait. */
bool communicator_is_backlogged(const communicator *node);
bool communicator_has_sent(const communicator *node, message_range range);

typedef enum receipt {
    RECEIPT_AWAITED,
    RECEIPT_DELIVERED,
    RECEIPT_SETTLED,
    RECEIPT_NEVER, /* it came too late for this message, or skipped or declined it */
} receipt;

/* What a member has said of one of our messages. `verdict` is set once it is delivered. */
receipt communicator_receipt(const member *who, message_range range, uint64_t *verdict);

/* Settles the delivered messages whose marks are at most `mark`. */
void communicator_settle(communicator *node, uint64_t mark);

/* One datagram to one member, which may be lost. At most PIECE_SIZE_MAX bytes. */
void communicator_send_note(communicator *node, member *to, span note);

/* One datagram to every member, which may be lost but never comes twice. At most PIECE_SIZE_MAX
 * bytes. */
void communicator_broadcast(communicator *node, uint32_t kind, span payload);

/* The caller closes the stream. */
stream *communicator_connect(communicator *node, member *to);

typedef struct communicator_usage {
    size_t history; /* our datagrams that are kept */
    size_t held;    /* the most of any one member's datagrams that wait for a gap to fill */
    const uint64_t *refusals; /* counts, by reason */
    uint64_t repairs;         /* datagrams sent again */
} communicator_usage;

communicator_usage communicator_measure(const communicator *node);
