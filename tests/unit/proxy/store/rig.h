/* A store on simulated disks, or on none, with a client. */
#pragma once

#include "tests/unit/proxy/store/client.h"
#include "tests/unit/proxy/store/sim_disk.h"

typedef struct store_rig {
    store_client client;
    store_options options;
    sim_disk *disks[3];
} store_rig;

void store_rig_start(store_rig *rig, uint64_t memory_bytes, uint64_t size_bytes, size_t disk_count);
void store_rig_stop(store_rig *rig);

/* A clean stop and a start, with `options` as they are by then. */
void store_rig_close(store_rig *rig);
void store_rig_open(store_rig *rig);
void store_rig_restart(store_rig *rig);

/* These two are for the names "/FIRST" to "/END - 1", each with its number as its seed. */
void store_rig_put_range(store_rig *rig, unsigned first, unsigned end, uint64_t size);
unsigned store_rig_count_range(store_rig *rig, unsigned first, unsigned end, uint64_t size);

/* Syncs first, so that every write is counted. */
store_totals store_rig_totals(store_rig *rig);

/* One whole round of memory and the disks. With `keep` NULL it frees only what was cleared. */
void store_rig_sweep(store_rig *rig, store_sieve *keep);
