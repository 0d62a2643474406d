#include "dcache/records/table.h"

#include "base/core/memory.h"
#include "dcache/records/table_private.h"

#include <xxhash.h>

record_table *table_create(size_t budget_bytes, uint32_t writer, uint64_t seed) {
    record_table *table = NEW(record_table);
    buzhash_draw(&table->hasher, seed);
    table->budget_bytes = budget_bytes;
    table->writer = writer;
    pthread_mutex_init(&table->purge_lock, NULL);
    for (size_t i = 0; i < TABLE_SLICES; i++) {
        pthread_mutex_init(&table->slices[i].lock, NULL);
        shard_init(&table->slices[i].part);
        list_init(&table->slices[i].pins);
    }
    return table;
}

void table_destroy(record_table *table) {
    for (size_t i = 0; i < TABLE_SLICES; i++) {
        shard_free(&table->slices[i].part);
        pthread_mutex_destroy(&table->slices[i].lock);
    }
    purge_floors_free(&table->purge_floors);
    pthread_mutex_destroy(&table->purge_lock);
    free(table);
}

void table_set_state_evictable(record_table *table, bool evictable) {
    table->state_evictable = evictable;
}

void table_set_keeps_tombstones(record_table *table, bool keeps) {
    table->keeps_tombstones = keeps;
}

void table_lose_time(record_table *table, uint64_t lost_ms) {
    table->lost_ms += lost_ms;
}

void table_set_writer(record_table *table, uint32_t writer) {
    table->writer = writer;
}

void table_observe_merges(record_table *table, table_visitor *merged, void *context) {
    table->merged = merged;
    table->merged_context = context;
}

size_t table_record_cost(size_t key_size, size_t value_size) {
    return shard_entry_cost(key_size, value_size);
}

static uint32_t hash_of(const record_table *table, span key) {
    return (uint32_t)buzhash_of(&table->hasher, key);
}

static place place_of(record_table *table, span key) {
    uint32_t hash = hash_of(table, key);
    return (place){.hash = hash, .slice = slice_lock(table, XXH3_64bits(key.data, key.size))};
}

void table_expect(record_table *table, span key) {
    place at = place_of(table, key);
    shard_expect(&at.slice->part, at.hash);
    slice_unlock(at.slice);
}

void table_entry_add(record_table *table, shard *part, const record *item, uint32_t hash,
                     uint64_t now_ms) {
    shard_entry *entry = shard_insert(part, item, hash, now_ms + table->lost_ms);
    record_class kind = record_class_of(item->key);
    table->bytes[kind] += cost_of(entry);
    table->entries[kind]++;
    if (record_table_of(item->key) == TABLE_PURGES)
        table->purge_bytes += cost_of(entry);
    if (entry->is_tombstone)
        table->tombstones[kind]++;
    if (entry->is_tombstone && kind == RECORD_STATE)
        table->state_tombstone_bytes += cost_of(entry);
}

void table_entry_drop(record_table *table, shard *part, shard_entry *entry) {
    record_class kind = record_class_of(shard_entry_key(entry));
    if (record_table_of(shard_entry_key(entry)) == TABLE_PURGES)
        table->purge_bytes -= cost_of(entry);
    table->bytes[kind] -= cost_of(entry);
    if (entry->is_tombstone)
        table->tombstones[kind]--;
    if (entry->is_tombstone && kind == RECORD_STATE)
        table->state_tombstone_bytes -= cost_of(entry);
    table->entries[kind]--;
    shard_remove(part, entry, hash_of(table, shard_entry_key(entry)));
}

/* How long the tombstone of an entry that has run out is still of use, if it is to be kept. */
static uint64_t extra_keep_ms(const record_table *table, const record *item) {
    if (!table->keeps_tombstones || record_class_of(item->key) != RECORD_STATE ||
        table->state_tombstone_bytes + shard_entry_cost(item->key.size, 0) >
            table->budget_bytes / 16)
        return 0;
    uint64_t latest = MAX(table->clock, item->version.clock);
    uint64_t age_ms = (latest - item->version.clock) >> RECORD_CLOCK_COUNTER_BITS;
    return RECORD_LIFETIME_MAX_MS - MIN(age_ms, RECORD_LIFETIME_MAX_MS);
}

/* A value that runs out before its record's time to be kept leaves a tombstone. */
void table_entry_expire(record_table *table, shard *part, shard_entry *entry, uint64_t now_ms) {
    record left = view_of(table, part, entry, now_ms);
    char key[RECORD_KEY_MAX];
    left.key.data = memcpy(key, left.key.data, left.key.size);
    table_entry_drop(table, part, entry);
    if (left.keep_ms == 0)
        left.keep_ms = extra_keep_ms(table, &left);
    if (left.keep_ms > 0)
        table_entry_add(table, part, &left, hash_of(table, left.key), now_ms);
}

place table_place_lock(record_table *table, span key, uint64_t now_ms) {
    place at = place_of(table, key);
    shard *part = &at.slice->part;
    at.entry = shard_find(part, key, at.hash);
    record held = at.entry ? view_of(table, part, at.entry, now_ms) : (record){0};
    if (at.entry && held.keep_ms == 0 && extra_keep_ms(table, &held) > 0) {
        table_entry_expire(table, part, at.entry, now_ms); /* ahead of the sweep */
        at.entry = shard_find(part, key, at.hash);
        held = at.entry ? view_of(table, part, at.entry, now_ms) : (record){0};
    }
    if (still_counts(table, &held))
        at.held = held;
    return at;
}

void table_pin_key(record_table *table, table_pin *pin, span key) {
    place at = place_of(table, key);
    pin->key = key;
    list_push_back(&at.slice->pins, &pin->link);
    slice_unlock(at.slice);
}

void table_unpin(record_table *table, table_pin *pin) {
    if (!pin->key.data)
        return;
    place at = place_of(table, pin->key);
    list_remove(&pin->link);
    slice_unlock(at.slice);
    *pin = (table_pin){0};
}

bool table_read(record_table *table, span key, uint64_t now_ms, record *found, buffer *value) {
    if (key.size == 0)
        return false;
    place at = table_place_lock(table, key, now_ms);
    *found = at.held;
    found->key = key;
    found->value = SPAN("");
    if (value && at.held.value.size > 0) {
        buffer_append(value, at.held.value);
        found->value = span_after(buffer_span(value), buffer_size(value) - at.held.value.size);
    }
    slice_unlock(at.slice);
    return found->keep_ms > 0;
}

bool table_get(record_table *table, span key, uint64_t now_ms, buffer *value) {
    record found;
    return table_read(table, key, now_ms, &found, value) && found.ttl_ms > 0;
}
