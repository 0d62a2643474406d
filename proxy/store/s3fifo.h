/* S3-FIFO, the RAM tier's policy. A newcomer waits in a small queue and goes unless it is hit
 * there, so a scan cannot flush the main queue. A key that comes back soon after going skips the
 * wait. A hit moves nothing: it bumps a counter, from any thread. The rest needs the caller's lock.
 */
#pragma once

#include "base/core/list.h"

#include <stdatomic.h>

#define S3FIFO_HITS_MOST 3

typedef struct s3fifo_item {
    list link;
    uint64_t hash, weight; /* set by the caller */
    _Atomic uint8_t hits;
    bool in_main;
} s3fifo_item;

typedef struct s3fifo {
    list small, main;
    uint64_t small_weight, main_weight;
    size_t count;

    struct s3fifo_ghost *ghosts; /* keys lately dropped from the small queue */
    size_t ghost_count;
    uint32_t dropped;
} s3fifo;

void s3fifo_init(s3fifo *policy, size_t expected_items);
void s3fifo_free(s3fifo *policy);

/* A popular item is only read, so its cache line stays shared. A lost count does no harm. */
static inline void s3fifo_hit(s3fifo_item *item) {
    uint8_t hits = atomic_load_explicit(&item->hits, memory_order_relaxed);
    if (hits < S3FIFO_HITS_MOST)
        atomic_store_explicit(&item->hits, (uint8_t)(hits + 1), memory_order_relaxed);
}

void s3fifo_insert(s3fifo *policy, s3fifo_item *item);
void s3fifo_remove(s3fifo *policy, s3fifo_item *item);

/* `item` takes the place and the hits of `old`, which leaves. */
void s3fifo_replace(s3fifo *policy, s3fifo_item *old, s3fifo_item *item);

/* Removes and returns the item least worth keeping; NULL if there is none. */
s3fifo_item *s3fifo_evict(s3fifo *policy);
