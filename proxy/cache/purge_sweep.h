/* Frees the objects in memory that a purge has matched, a bounded number at a time. The log alone
 * keeps them from being served; this gives back their space before anyone asks for them. Belongs to
 * one thread, which is no worker. */
#pragma once

#include "proxy/cache/purge_log.h"
#include "proxy/store/store.h"

/* All zero has nothing to do. */
typedef struct purge_sweep {
    size_t next_part, parts_left;
} purge_sweep;

/* After a purge: every part of the store is due once more. */
static inline void purge_sweep_renew(purge_sweep *sweep) {
    sweep->parts_left = STORE_PARTS;
}

/* One turn, which finishes a small store. */
void purge_sweep_advance(purge_sweep *sweep, store *objects, const purge_log *log);
