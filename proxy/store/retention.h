/* The retention policy: when collection runs, and which records it keeps. No I/O. */
#pragma once

#include "base/core/compiler.h"

/* Fetch time per byte as 0 to 15, each step twice the one before; 0 is 1 ms or less per MiB. */
uint8_t retention_cost_class(uint64_t fetch_ms, uint64_t body_size);

typedef struct retention_policy {
    double traffic_weight;

    /* Collection starts with fewer spare segments than `low_mark`, and stops at `high_mark`. */
    size_t low_mark, high_mark;

    double moved_share; /* of the segments lately collected */
    size_t memory;      /* how many segments `moved_share` averages over */
} retention_policy;

retention_policy retention_policy_for(size_t segment_count, double traffic_weight);

/* Whether collection keeps a record. One with no uses is dropped. Any other is kept, until
 * collection is moving more than half of each segment. From then on a record needs a minimum score,
 * which rises with the share that is moved. */
bool retention_keeps(const retention_policy *policy, uint8_t uses, uint8_t cost);

void retention_note_collected(retention_policy *policy, double moved_share);
