/* The table's state, which its four files share. table.c finds, adds and drops entries;
 * table_write.c gives writes their versions, and merges those of other nodes; table_budget.c keeps
 * to the memory budget; and table_scan.c goes through many entries at a time. */
#pragma once

#include "dcache/records/buzhash.h"
#include "dcache/records/purge_record.h"
#include "dcache/records/shard.h"
#include "dcache/records/table.h"

#include <pthread.h>
#include <stdatomic.h>

typedef struct table_slice {
    pthread_mutex_t lock;
    shard part;
    list pins;
    uint64_t floors_applied; /* the `floor_changes` up to which purged entries are gone */
} table_slice;

struct record_table {
    buzhash hasher;
    size_t budget_bytes;
    _Atomic uint32_t writer;
    table_visitor *merged;
    void *merged_context;
    atomic_bool state_evictable, keeps_tombstones;
    _Atomic uint64_t lost_ms; /* added to the caller's time wherever that meets a shard */

    _Atomic uint64_t floors[256]; /* by table: an earlier clock is purged */
    _Atomic uint64_t floor_changes;

    pthread_mutex_t purge_lock; /* over `purge_floors`; taken before a slice's */
    purge_floors purge_floors;
    _Atomic size_t purge_bytes; /* the part of the system class that is purges */

    _Atomic uint64_t clock;       /* of this node's last write, but for what its key required */
    _Atomic uint64_t latest[256]; /* by table: the latest clock made or seen */
    _Atomic size_t state_tombstone_bytes;
    _Atomic size_t bytes[RECORD_CLASS_COUNT], entries[RECORD_CLASS_COUNT];
    _Atomic size_t tombstones[RECORD_CLASS_COUNT];
    _Atomic uint64_t evictions;
    _Atomic uint64_t evicted_state_clock; /* the latest; 0 if no state has been evicted */
    atomic_uint eviction_slice;
    unsigned sweep_slice;

    table_slice slices[TABLE_SLICES];
};

/* A key's place in the table, whose slice is locked. */
typedef struct place {
    table_slice *slice;
    uint32_t hash;
    shard_entry *entry; /* whatever is stored there, or NULL */
    record held;        /* all zero unless that entry still counts */
} place;

static inline table_slice *slice_lock(record_table *table, size_t index) {
    table_slice *slice = &table->slices[index % TABLE_SLICES];
    pthread_mutex_lock(&slice->lock);
    return slice;
}

static inline void slice_unlock(table_slice *slice) {
    pthread_mutex_unlock(&slice->lock);
}

static inline bool is_purged(const record_table *table, span key, uint64_t clock) {
    return clock < table->floors[record_table_of(key)];
}

static inline bool still_counts(const record_table *table, const record *item) {
    return item->keep_ms > 0 && !is_purged(table, item->key, item->version.clock);
}

static inline record view_of(const record_table *table, const shard *part, const shard_entry *entry,
                             uint64_t now_ms) {
    return shard_view(part, entry, now_ms + table->lost_ms);
}

static inline size_t cost_of(const shard_entry *entry) {
    return entry ? shard_entry_cost(entry->key_size, entry->value_size) : 0;
}

/* Raises `value` to at least `least`. True if that changed it. */
static inline bool raise_to(_Atomic uint64_t *value, uint64_t least) {
    uint64_t seen = *value;
    while (seen < least)
        if (atomic_compare_exchange_weak(value, &seen, least))
            return true;
    return false;
}

/* The caller unlocks the result's slice. */
place table_place_lock(record_table *table, span key, uint64_t now_ms);

/* These three need the lock of the slice that `part` is in. */
void table_entry_add(record_table *table, shard *part, const record *item, uint32_t hash,
                     uint64_t now_ms);
void table_entry_drop(record_table *table, shard *part, shard_entry *entry);
void table_entry_expire(record_table *table, shard *part, shard_entry *entry, uint64_t now_ms);

/* Whether `item` may replace what is at its place. `is_own` for a write of this node's. */
bool table_has_room(const record_table *table, const place *at, const record *item, bool is_own);

/* Evicts records, other than the one under `spared_key`. No slice may be locked. */
void table_keep_to_budget(record_table *table, span spared_key);
