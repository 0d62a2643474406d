/* The replicator's state, shared by its parts:
 *
 *     replicator.c  listens to the communicator, and reports to the host
 *     writes.c      batches our writes and checks their acknowledgements; applies the others'
 *     lookups.c     look-ups
 *     confirmations.c  whether a revocation or a purge is in force on each member
 *     sync_plan.c   with whom to compare tables, when, and when that makes this node ready
 *     sync.c        one comparison and repair, over a stream
 */
#pragma once

#include "base/core/random.h"
#include "communicator/communicator.h"
#include "communicator/decoder.h"
#include "dcache/replication/sync.h"
#include "dcache/tier/second_tier.h"

#include <stdio.h>

typedef struct replicator replicator;

enum { LOOK_UPS_MAX = 4096, CONFIRMATIONS_MAX = 256 };

typedef struct lookup_state {
    list in_flight;
    struct look_up **by_id; /* a ring of LOOK_UPS_MAX; NULL until the first look-up */
    uint64_t last_id;
    uint64_t retry_ms;
} lookup_state;

/* Those that we answer once the write is in force here. */
typedef struct confirmation_requests {
    list waiting;
    size_t count;
} confirmation_requests;

enum { BATCH_RECORDS_MAX = 64 }; /* a verdict has a bit for each */

typedef struct writes {
    buffer batch; /* a packed Batch that has not been published */
    size_t count;
    struct {
        tier_ticket ticket;
        bool is_durable;
    } batched[BATCH_RECORDS_MAX];

    /* Queues of the writes whose tickets wait. Sessions must not wait behind a disk. */
    buffer awaited_sessions, awaited_durable;
} writes;

typedef struct sync_plan {
    bool is_ready;
    farm_source source;        /* the best that it has pulled from */
    farm_source overflowed_by; /* the best whose state has not fitted here; none if all has */
    bool has_met_repository;   /* it has synced with one since it started, or was last cut off */
    bool may_be_behind; /* it is a repository, and one that is away may have writes it lacks */
    uint64_t news;
    const char *trouble;

    sync_session *call; /* ours; one at a time */
    member *callee;
    uint64_t call_begun_ms, call_news;
    list answers;

    sync_scope with_sources; /* wanted, and not yet passed on to each */
    uint64_t plan_ms, rest_until_ms, routine_ms;
    unsigned routine_count;
} sync_plan;

struct replicator {
    tier_host *host;
    communicator *net;
    communicator_listener observer;
    bool expects_repository;
    uint64_t started_ms, now_ms;
    random_sequence jitter;
    decoder scratch;

    writes outgoing;
    lookup_state lookups;
    confirmation_requests requests;
    sync_plan plan;

    bool members_changed;
    tier_status status;
    size_t posted_room_bytes;
};

/* Whether the farm has application state for which this node has no room. */
static inline bool replicator_lacks_state(const replicator *self) {
    return self->plan.overflowed_by != FARM_SOURCE_NONE;
}

/* Others take a ready repository's word that a record does not exist, so this one is not ready. */
static inline bool replicator_is_too_small(const replicator *self) {
    return self->host->role == FARM_REPOSITORY && replicator_lacks_state(self);
}

static inline bool member_is_responsive(const member *who) {
    return who->state == MEMBER_ALIVE && !who->is_lagging;
}

/* A repository that is still catching up could miss what the farm has. */
static inline bool member_has_everything(const member *who) {
    return who->is_repository && who->notice.ready && member_is_responsive(who);
}

/* Whether a write is safe only once this member has it. */
static inline bool member_must_store(const replicator *self, const member *who) {
    return who->is_repository || !communicator_knows_repository(self->net);
}

/* All but its lag. */
static inline farm_member farm_member_of(const member *who, uint64_t now_ms) {
    static const farm_member_state states[] = {
        [MEMBER_ALIVE] = FARM_ALIVE, [MEMBER_SUSPECT] = FARM_SUSPECT, [MEMBER_DEAD] = FARM_DEAD};
    farm_member shown = {.id = who->id,
                         .role = who->is_repository ? FARM_REPOSITORY : FARM_PROXY,
                         .state = states[who->state],
                         .at = who->at,
                         .heard_ms = now_ms - MIN(who->heard_ms, now_ms),
                         .has_left = who->has_left,
                         .round_trip_is_settled = who->round_trip_is_settled,
                         .round_trip_ms = who->round_trip_ms,
                         .clock_offset_ms = who->clock_offset_ms};
    snprintf(shown.name, sizeof shown.name, "%s", who->name);
    return shown;
}
