/* Keeps a pool supplied with free arenas: picks an arena, moves what is worth keeping to the open
 * ones and drops the rest. Belongs to the pool's writer. */
#pragma once

#include "proxy/store/pool_set.h"
#include "proxy/store/worth.h"

typedef struct collector {
    pool_set *set;
    pool *space;
    worth_policy policy;
    size_t steps_left; /* in this run from the low mark to the high; 0 between runs */
    char *arena_bytes;
} collector;

void collector_init(collector *sweeper, pool_set *set, pool *space, double traffic_weight);
void collector_free(collector *sweeper);

static inline bool collector_is_running(const collector *sweeper) {
    return sweeper->steps_left > 0;
}

/* Collects one arena. Call it between writes while the collector is running. */
void collector_step(collector *sweeper);

/* Makes room in a stream for `extent` more bytes, collecting at once if writes have overtaken the
 * background run. False if the disk is failing, or full of what is pinned. */
MUST_USE bool collector_make_room(collector *sweeper, stream_kind kind, size_t extent);

/* The largest body that the pool can take. */
uint64_t collector_largest_object(const collector *sweeper);
