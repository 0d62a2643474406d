/* What goes through many entries: visits, walks, digests and the sweep of expired records. */
#include "dcache/records/table_private.h"

enum { SWEEP_STEP_ENTRIES = 4096, WALK_ENTRY_COST = 8 };

void table_visit(record_table *table, uint8_t id, uint64_t now_ms, table_visitor *visit,
                 void *context) {
    record_class kind = record_class_of(span_make(&id, 1));
    for (size_t i = 0; i < TABLE_SLICES; i++) {
        table_slice *slice = slice_lock(table, i);
        LIST_EACH (link, &slice->part.arrivals[kind]) {
            record item =
                view_of(table, &slice->part, CONTAINER_OF(link, shard_entry, arrival), now_ms);
            if (record_table_of(item.key) == id && item.ttl_ms > 0 && still_counts(table, &item))
                visit(context, &item);
        }
        slice_unlock(slice);
    }
}

static bool holds_any(const shard *part, unsigned classes) {
    for (unsigned i = 0; i < RECORD_CLASS_COUNT; i++)
        if ((classes & TABLE_CLASS_BIT(i)) && part->class_counts[i] > 0)
            return true;
    return false;
}

bool table_walk_step(record_table *table, table_walk *walk, size_t most_bytes, uint64_t now_ms,
                     table_visitor *visit, void *context) {
    for (size_t passed = 0; walk->slice < walk->end_slice; walk->slice++, walk->hash = 0) {
        table_slice *slice = slice_lock(table, walk->slice);
        const shard *part = &slice->part;
        uint64_t end = holds_any(part, walk->classes) ? HASH_INDEX_END : 0;
        while (walk->hash < end && passed <= most_bytes) {
            hash_search search = shard_search_on(part, &walk->hash);
            for (const shard_entry *entry; (entry = hash_search_next(&search));) {
                record item = view_of(table, part, entry, now_ms);
                passed += WALK_ENTRY_COST;
                if ((walk->classes & TABLE_CLASS_BIT(record_class_of(item.key))) &&
                    still_counts(table, &item)) {
                    passed += item.key.size + item.value.size;
                    visit(context, &item);
                }
            }
        }
        slice_unlock(slice);
        if (walk->hash < end)
            return true;
    }
    return false;
}

/* Returns how many entries it looked at. */
static size_t drop_purged(record_table *table, table_slice *slice) {
    uint64_t changes = table->floor_changes;
    if (slice->floors_applied == changes)
        return 0;
    slice->floors_applied = changes;
    size_t count = slice->part.count;
    for (size_t i = 0; i < RECORD_CLASS_COUNT; i++)
        LIST_EACH (link, &slice->part.arrivals[i]) {
            shard_entry *entry = CONTAINER_OF(link, shard_entry, arrival);
            if (is_purged(table, shard_entry_key(entry), entry->clock))
                table_entry_drop(table, &slice->part, entry);
        }
    return count;
}

/* Returns how many entries it looked at. */
static size_t slice_tidy(record_table *table, table_slice *slice, uint64_t now_ms) {
    size_t work = drop_purged(table, slice);
    for (shard_entry *due; (due = shard_first_due(&slice->part, now_ms + table->lost_ms)); work++)
        table_entry_expire(table, &slice->part, due, now_ms);
    return work;
}

uint64_t table_digest(record_table *table, unsigned slice, unsigned classes, uint64_t now_ms) {
    table_slice *locked = slice_lock(table, slice);
    slice_tidy(table, locked, now_ms);
    uint64_t digest = 0;
    for (unsigned i = 0; i < RECORD_CLASS_COUNT; i++)
        if (classes & TABLE_CLASS_BIT(i))
            digest += locked->part.digests[i];
    slice_unlock(locked);
    return digest;
}

bool table_sweep(record_table *table, uint64_t now_ms) {
    size_t work = 0;
    for (size_t i = 0; i < TABLE_SLICES && work < SWEEP_STEP_ENTRIES; i++) {
        table_slice *slice = slice_lock(table, table->sweep_slice++);
        work += slice_tidy(table, slice, now_ms);
        slice_unlock(slice);
    }
    return work >= SWEEP_STEP_ENTRIES;
}
