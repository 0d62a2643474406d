/* Frees the objects that a purge has matched, a bounded number at a time. The log alone keeps them
 * from being served; this gives back their space before anyone asks for them. Belongs to one
 * thread, which is no worker. */
#pragma once

#include "proxy/cache/purge_log.h"
#include "proxy/store/store.h"

/* Progress through the parts of memory or of the disks: the next part, and how many are left. */
typedef struct sweep_round {
    uint64_t next, left;
} sweep_round;

/* Starts with its first two fields set and the rest zero. */
typedef struct purge_sweep {
    store *storage;
    const purge_log *log;
    sweep_round memory, disks;
    uint64_t disks_rest_until_us;
} purge_sweep;

/* After a purge: schedules all of memory to be swept again, and the disks too if `with_disks`. */
void purge_sweep_renew(purge_sweep *sweep, bool with_disks);

static inline bool purge_sweep_is_done(const purge_sweep *sweep) {
    return sweep->memory.left == 0 && sweep->disks.left == 0;
}

/* One turn, which finishes a small store. It may wait for a disk. */
void purge_sweep_advance(purge_sweep *sweep);
