/* Writes on their way out and in. Internal to the replicator. */
#pragma once

#include "dcache/replication/replicator.h"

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

void writes_free(writes *outgoing);

/* Hands the batch to the communicator. */
void writes_publish(replicator *self);

/* Answers the tickets that can be answered. */
void writes_judge(replicator *self);

/* Merges another node's batch. */
delivery writes_apply(replicator *self, span message, uint64_t age_ms);
