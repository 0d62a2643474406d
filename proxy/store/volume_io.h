/* The inside of the disk tier, shared by disk_tier.c, disk_reads.c, disk_writes.c and sweep.c. */
#pragma once

#include "proxy/store/read_queue.h"
#include "proxy/store/write_queue.h"

/* Beyond this, writers and sweeps wait for the disk. */
#define BACKLOG_BYTES (16 * MIB)

/* One volume and its threads. */
typedef struct volume_io {
    volume *vol;
    uint64_t largest_object;
    read_queue reads;
    write_queue writes;

    atomic_uint clears_queued; /* while above 0, look-ups skip this disk */
    atomic_bool overrun;       /* it hung so long that changes were dropped; a clear is queued */
    uint64_t generation;       /* the writer's: entries older than this were cleared away */
} volume_io;

typedef struct disk_tier disk_tier;

struct disk_tier {
    volume_set set;
    volume_io *ios; /* one for each of the set's volumes, which may be none */
    size_t configured;
    pthread_mutex_t broadcast_lock; /* clears and syncs reach every volume in the same order */
};

#define EACH_VOLUME_IO(io, disk)                                                                   \
    for (volume_io * (io) = (disk)->ios; (io) < (disk)->ios + (disk)->set.count; (io)++)

/* NULL if no disk could be opened. */
static inline volume_io *volume_io_home(disk_tier *disk, const store_key *name) {
    return disk->set.count ? &disk->ios[(key_half(name, 1) & 0xffffff) % disk->set.count] : NULL;
}

static inline bool volume_io_may_hold(const volume_io *io, const store_key *key) {
    return tag_table_may_hold(&io->vol->index.tags, key);
}
