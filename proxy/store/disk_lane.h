/* What disk_tier.c, disk_reads.c, disk_writes.c and sweep.c share. */
#pragma once

#include "proxy/store/disk_tier.h"
#include "proxy/store/write_queue.h"

/* Beyond this, writers and sweeps wait for the disk. */
#define BACKLOG_BYTES (16 * MIB)

/* One pool and its threads. */
typedef struct disk_lane {
    pool *space;
    uint64_t largest_object;
    read_queue reads;
    write_queue writes;

    atomic_uint clears_queued; /* while there is one, look-ups pass this disk by */
    atomic_bool overrun;       /* it hung so long that changes were dropped; a clear is queued */
    uint64_t generation;       /* the writer's: entries older than this were cleared away */
} disk_lane;

struct disk_tier {
    pool_set set;
    disk_lane *lanes; /* one for each of the set's pools, which may be none */
    size_t configured;
    pthread_mutex_t broadcast_lock; /* clears and syncs reach every lane in the same order */
};

#define EACH_LANE(lane, disk)                                                                      \
    for (disk_lane * (lane) = (disk)->lanes; (lane) < (disk)->lanes + (disk)->set.count; (lane)++)

/* NULL if no disk could be opened. */
static inline disk_lane *disk_lane_home(disk_tier *disk, const store_key *name) {
    return disk->set.count ? &disk->lanes[(key_half(name, 1) & 0xffffff) % disk->set.count] : NULL;
}

static inline bool disk_lane_may_hold(const disk_lane *lane, const store_key *key) {
    return tag_table_may_hold(&lane->space->index.tags, key);
}
