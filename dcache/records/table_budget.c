/* How much room each class of records has, and which are evicted. */
#include "dcache/records/table_private.h"

/* Revocations may take this much however small the budget is, and purges as much again. */
#define SYSTEM_LEAST_BYTES (16 * MIB)

static size_t total_bytes(const record_table *table) {
    return table->bytes[RECORD_SESSION] + table->bytes[RECORD_SYSTEM] + table->bytes[RECORD_STATE];
}

static bool is_pinned(table_slice *slice, span key) {
    LIST_EACH (link, &slice->pins)
        if (span_equal(CONTAINER_OF(link, table_pin, link)->key, key))
            return true;
    return false;
}

static shard_entry *oldest_unpinned(table_slice *slice, record_class kind) {
    LIST_EACH (link, &slice->part.arrivals[kind]) {
        shard_entry *entry = CONTAINER_OF(link, shard_entry, arrival);
        if (!is_pinned(slice, shard_entry_key(entry)))
            return entry;
    }
    return NULL;
}

/* Drops the oldest arrival of a slice that holds at least its share of the class. That keeps slices
 * level, so a record that was just fetched outlasts the older ones of the whole table. */
static bool evict_one(record_table *table, record_class kind, span spared_key) {
    size_t share = table->entries[kind] / TABLE_SLICES;
    for (size_t tried = 0; tried < TABLE_SLICES; tried++) {
        table_slice *slice = slice_lock(table, table->eviction_slice++);
        shard *part = &slice->part;
        shard_entry *oldest =
            part->class_counts[kind] >= share ? oldest_unpinned(slice, kind) : NULL;
        bool evicts = oldest && !span_equal(shard_entry_key(oldest), spared_key);
        if (evicts && kind == RECORD_STATE)
            raise_to(&table->evicted_state_clock, oldest->clock);
        if (evicts)
            table_entry_drop(table, part, oldest);
        slice_unlock(slice);
        if (evicts)
            return true;
    }
    return false;
}

/* Sessions keep a sixteenth of the budget, whatever else is held. */
void table_keep_to_budget(record_table *table, span spared_key) {
    while (total_bytes(table) > table->budget_bytes) {
        size_t session_bytes = table->bytes[RECORD_SESSION];
        bool evicts_state = table->state_evictable && table->bytes[RECORD_STATE] > session_bytes;
        if (!evicts_state && session_bytes <= table->budget_bytes / 16)
            return;
        if (!evict_one(table, evicts_state ? RECORD_STATE : RECORD_SESSION, spared_key))
            return;
        table->evictions++;
    }
}

static size_t own_state_limit(const record_table *table) {
    return table->budget_bytes / 4 * 3;
}

static size_t room_below(size_t limit_bytes, size_t used_bytes) {
    return limit_bytes - MIN(used_bytes, limit_bytes);
}

/* How many more bytes records like this one may take. Another node's write gets more slack than our
 * own, as its writer admitted it from an earlier report of our room. Purging everything is never
 * refused, and nor is revoking everything, whose key is too short to name any one session. */
static size_t room_for(const record_table *table, const record *item, bool is_own) {
    if (record_class_of(item->key) == RECORD_STATE && !table->state_evictable)
        return room_below(is_own ? own_state_limit(table) : table->budget_bytes / 8 * 7,
                          table->bytes[RECORD_STATE]);
    if (!is_own)
        return SIZE_MAX;

    size_t limit_bytes = MAX(table->budget_bytes / 8, SYSTEM_LEAST_BYTES);
    size_t purge_bytes = table->purge_bytes, system_bytes = table->bytes[RECORD_SYSTEM];
    purge_record order;
    if (purge_record_read(item, &order) && order.kind != PURGE_ALL)
        return room_below(limit_bytes, purge_bytes);
    if (record_table_of(item->key) == TABLE_REVOCATIONS && item->key.size > 2)
        return room_below(limit_bytes, system_bytes - MIN(purge_bytes, system_bytes));
    return SIZE_MAX;
}

bool table_has_room(const record_table *table, const place *at, const record *item, bool is_own) {
    size_t cost = shard_entry_cost(item->key.size, item->value.size), freed = cost_of(at->entry);
    return cost <= freed || cost - freed <= room_for(table, item, is_own);
}

table_usage table_measure(const record_table *table) {
    size_t state_bytes = table->bytes[RECORD_STATE], limit = own_state_limit(table);
    table_usage usage = {
        .bytes = total_bytes(table),
        .budget_bytes = table->budget_bytes,
        .state_room_bytes = table->state_evictable ? SIZE_MAX : room_below(limit, state_bytes),
        .evictions = table->evictions,
        .holds_part_of_state = table->state_evictable && table->evicted_state_clock > 0,
    };
    for (size_t i = 0; i < RECORD_CLASS_COUNT; i++) {
        size_t tombstones = table->tombstones[i], entries = table->entries[i];
        usage.live[i] = entries - MIN(tombstones, entries);
        usage.tombstones += tombstones;
    }
    return usage;
}
