/* Writes on their way out and in. Internal to the replicator. */
#pragma once

#include "dcache/replication/state.h"

void writes_free(writes *outgoing);

/* Hands the batch to the communicator. */
void writes_publish(replicator *self);

/* Answers the tickets that can be answered. */
void writes_check_acks(replicator *self);

/* Merges another node's batch. */
delivery writes_apply(replicator *self, span message, uint64_t age_ms);

/* See replicator_write. */
void writes_add(replicator *self, const record *item, tier_ticket ticket, uint64_t now_ms);
