/* A disk in memory that can lose power, fail or hang. It outlives the devices opened on it. */
#pragma once

#include "base/core/random.h"
#include "proxy/store/device.h"

#include <stdatomic.h>

/* Feeds any number of disks. Each write, sync and resize takes one step; the call that takes the
 * last may still land in part, and every later call fails. */
typedef struct sim_power {
    _Atomic int64_t steps_left;
} sim_power;

typedef struct sim_disk {
    sim_power *power; /* NULL never runs out */
    atomic_bool fails_writes, fails_reads, fails_discard, holds_reads, holds_writes;
    bool is_full;                 /* a file can grow only by what others have shrunk since */
    uint64_t freed_bytes;         /* which is this much */
    uint64_t slow_directory_from; /* reads of several sets from this offset on take 2 ms */
    atomic_bool is_holding;       /* a write has waited for `holds_writes` to be cleared */
    atomic_uint segment_reads, directory_reads;
    _Atomic uint64_t segment_bytes_written;
    struct sim_files *files;
} sim_disk;

sim_disk *sim_disk_create(sim_power *power);
void sim_disk_destroy(sim_disk *disk);
device *sim_disk_open(sim_disk *disk);

/* Keeps some of the writes that were not synced, in any order, each whole or by the sector. With
 * `tears_sectors` a sector too may be left half written. */
void sim_disk_lose_power(sim_disk *disk, random_sequence *random, bool tears_sectors);

/* What the file holds now. */
span sim_disk_bytes(sim_disk *disk, device_file file);
void sim_disk_flip(sim_disk *disk, device_file file, uint64_t offset);
