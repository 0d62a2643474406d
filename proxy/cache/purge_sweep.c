#include "proxy/cache/purge_sweep.h"

#include "base/core/clock.h"
#include "proxy/cache/compressed_copy.h"
#include "proxy/cache/key.h"
#include "proxy/cache/slice_format.h"

/* A turn sweeps whole parts of the store. It starts no further part of memory after this many
 * names, and no further part of the disks after this much time. */
#define TURN_NAMES 4096
#define DISK_TURN_US 10000

/* A site may purge all day, so sweeping the disks takes at most 1/DISK_SHARE of the time. */
#define DISK_SHARE 20

static bool is_purged(const purge_log *log, span name, purge_stamp stamp, span tags) {
    memory_arena arena = {0};
    span host, target;
    bool is_matched = key_split_name(&arena, name, &host, &target) &&
                      purge_log_judge(log, stamp, host, target, tags) == PURGE_MATCHED;
    arena_free(&arena);
    return is_matched;
}

static bool is_spared(span name, span metadata, void *context) {
    const purge_sweep *sweep = context;
    copy_metadata copy;
    if (copy_metadata_read(&copy, metadata))
        return !is_purged(sweep->log, copy.name, copy.stamp, copy.tags);
    piece_metadata piece;
    if (piece_metadata_read(&piece, metadata))
        return !is_purged(sweep->log, piece.name, piece.stamp, piece.tags);
    variant stored;
    return !variant_read(&stored, metadata) ||
           !is_purged(sweep->log, name, stored.stamp, stored.tags);
}

void purge_sweep_renew(purge_sweep *sweep, bool with_disks) {
    sweep->memory.left = STORE_PARTS;
    if (with_disks)
        sweep->disks.left = store_disk_parts(sweep->storage);
}

static void step(sweep_round *round, uint64_t part_count) {
    round->next = (round->next + 1) % part_count;
    round->left--;
}

static void advance_on_disks(purge_sweep *sweep) {
    uint64_t start_us = clock_monotonic_us(), now_us = start_us;
    if (start_us < sweep->disks_rest_until_us)
        return;
    while (sweep->disks.left > 0 && now_us < start_us + DISK_TURN_US &&
           store_sweep_disk(sweep->storage, sweep->disks.next, is_spared, sweep)) {
        step(&sweep->disks, store_disk_parts(sweep->storage));
        now_us = clock_monotonic_us();
    }
    sweep->disks_rest_until_us = start_us + (now_us - start_us) * DISK_SHARE;
}

void purge_sweep_advance(purge_sweep *sweep) {
    for (size_t seen = 0; seen < TURN_NAMES && sweep->memory.left > 0;) {
        seen += store_sweep_memory(sweep->storage, sweep->memory.next, is_spared, sweep);
        step(&sweep->memory, STORE_PARTS);
    }
    advance_on_disks(sweep);
}
