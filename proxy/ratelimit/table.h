/* The buckets of every limit, by key, within a fixed memory. Any thread. No I/O.
 *
 * A key may lie in any of 16 places. A new key takes the one whose bucket is nearest to unused, but
 * never that of a key which was refused and has yet to pay. So a flood of new keys frees nobody who
 * is over a limit. If there is no such place, the new key is admitted and not remembered. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/ratelimit/bucket.h"

typedef struct rate_table rate_table;

/* A hash of the limit and of the value that it counts by, equal on every proxy. */
typedef uint64_t rate_key;

typedef struct rate_verdict {
    int64_t wait_ns;    /* 0: admitted */
    bool is_newly_over; /* the farm should hear of this refusal */
} rate_verdict;

/* The memory is taken as keys come. `seed` decides the places, and should be secret. */
rate_table *rate_table_create(uint64_t memory_bytes, uint64_t seed);
void rate_table_destroy(rate_table *table);

/* See the functions of bucket.h. */
rate_verdict rate_table_take(rate_table *table, rate_key key, const rate_terms *terms,
                             int64_t now_ns);
int64_t rate_table_wait_ns(rate_table *table, rate_key key, const rate_terms *terms,
                           int64_t now_ns);
void rate_table_refund(rate_table *table, rate_key key, const rate_terms *terms);
void rate_table_charge(rate_table *table, rate_key key, const rate_charge *charge, int64_t now_ns);

/* For an upgrade, between two processes with one clock. Saves the keys that still owe, in up to
 * `most_bytes`: each one's tag (8), with its flags, and its two times (8 each). */
void rate_table_save(rate_table *table, int64_t now_ns, size_t most_bytes, buffer *out);
void rate_table_load(rate_table *table, span saved, int64_t now_ns);
