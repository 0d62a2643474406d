/* The garbage collector, which keeps a volume supplied with free segments. It picks a segment,
 * copies the records that the retention policy keeps to an open segment, and drops the rest.
 * Belongs to the volume's writer thread. */
#pragma once

#include "proxy/store/retention.h"
#include "proxy/store/volume_set.h"

typedef struct collector {
    volume_set *set;
    volume *vol;
    retention_policy policy;
    size_t steps_left; /* in this run from the low mark to the high; 0 between runs */
    char *segment_bytes;

    /* How many segments in a row held only pinned fragments, and the pin table's `released_count`
     * before the first of them. */
    size_t pinned_streak;
    uint64_t released_count;
} collector;

void collector_init(collector *gc, volume_set *set, volume *vol, double traffic_weight);
void collector_free(collector *gc);

static inline bool collector_is_running(const collector *gc) {
    return gc->steps_left > 0;
}

/* Collects one segment. Call it between writes while the collector is running. */
void collector_step(collector *gc);

/* Makes room for `extent` more bytes in the open segment of this kind, collecting at once if writes
 * have overtaken the background run. False if the disk is failing, not yet loaded, or full of
 * pinned fragments. */
MUST_USE bool collector_make_room(collector *gc, segment_kind kind, size_t extent);

/* The largest body that the volume can take. */
uint64_t collector_largest_object(const collector *gc);
