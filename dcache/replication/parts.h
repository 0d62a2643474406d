/* The replicator's insides, shared by its parts:
 *
 *     replicator.c  listens to the communicator, and reports to the host
 *     writes.c      batches our writes and judges their acknowledgements; applies the others'
 *     questions.c   look-ups and roll calls
 *     sync_plan.c   with whom to compare tables, when, and when that makes this node ready
 *     sync.c        one comparison and repair, over a stream
 */
#pragma once

#include "base/core/random.h"
#include "communicator/decoder.h"
#include "dcache/replication/lookups.h"
#include "dcache/replication/replicator.h"
#include "dcache/replication/sync_plan.h"
#include "dcache/replication/writes.h"

struct replicator {
    tier_host *host;
    communicator *net;
    communicator_listener onlooker;
    uint64_t now_ms;
    random_sequence jitter;
    decoder scratch;

    writes outgoing;
    questions asking;
    sync_plan plan;

    bool members_changed;
    tier_status status;
    size_t posted_room_bytes;
};

static inline bool member_is_responsive(const member *who) {
    return who->state == MEMBER_ALIVE && !who->is_lagging;
}

/* Whether a write is safe only once this member has it. */
static inline bool member_is_keeper(const replicator *self, const member *who) {
    return who->is_repository || !communicator_knows_repository(self->net);
}
