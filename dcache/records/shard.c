#include "dcache/records/shard.h"

#include "base/core/memory.h"

#include <xxhash.h>

enum { LEAST_HEAP_CAPACITY = 4, MALLOC_HEADER = 8, MALLOC_ALIGNMENT = 16 };
enum { SEARCH_PLACES = 4, SEARCHES_AHEAD = 4, USUAL_ENTRY_BYTES = 256, CACHE_LINE_BYTES = 64 };

_Static_assert(RECORD_VALUE_MAX < 1 << SHARD_VALUE_BITS && RECORD_KEY_MAX < 1 << SHARD_KEY_BITS,
               "an entry can tell its sizes");

static size_t entry_size(size_t key_size, size_t value_size) {
    return MAX(sizeof(shard_entry), offsetof(shard_entry, bytes) + key_size + value_size);
}

size_t shard_entry_cost(size_t key_size, size_t value_size) {
    size_t block = entry_size(key_size, value_size) + MALLOC_HEADER + MALLOC_ALIGNMENT - 1;
    return block - block % MALLOC_ALIGNMENT + HASH_INDEX_ITEM_BYTES +
           sizeof(shard_deadline) * 5 / 4;
}

static void entry_free(shard_entry *entry) {
    memory_free_secret(entry, entry_size(entry->key_size, entry->value_size));
}

/* Nodes compare sums of these, so the formula is part of the protocol. */
static uint64_t entry_digest(const shard_entry *entry) {
    uint64_t version = entry->clock ^ ((uint64_t)entry->writer * 0x9E3779B97F4A7C15U);
    return XXH3_64bits_withSeed(entry->bytes, entry->key_size, version);
}

void shard_init(shard *part) {
    *part = (shard){0};
    for (size_t i = 0; i < RECORD_CLASS_COUNT; i++)
        list_init(&part->arrivals[i]);
}

void shard_free(shard *part) {
    for (size_t i = 0; i < part->count; i++)
        entry_free(part->heap[i].entry);
    free(part->heap);
    hash_index_free(&part->by_hash);
}

static void heap_put(shard *part, size_t place, shard_deadline deadline) {
    part->heap[place] = deadline;
    deadline.entry->heap_place = (uint32_t)place;
}

/* Fills the hole at `place` with `deadline`, moving it up or down to where it belongs. */
static void heap_settle(shard *part, size_t place, shard_deadline deadline) {
    while (place > 0 && part->heap[(place - 1) / 2].due_ms > deadline.due_ms) {
        heap_put(part, place, part->heap[(place - 1) / 2]);
        place = (place - 1) / 2;
    }
    for (size_t child; (child = 2 * place + 1) < part->count; place = child) {
        if (child + 1 < part->count && part->heap[child + 1].due_ms < part->heap[child].due_ms)
            child++;
        if (part->heap[child].due_ms >= deadline.due_ms)
            break;
        heap_put(part, place, part->heap[child]);
    }
    heap_put(part, place, deadline);
}

static void heap_resize(shard *part, size_t capacity) {
    part->heap_capacity = MAX(capacity, LEAST_HEAP_CAPACITY);
    part->heap = memory_resize(part->heap, part->heap_capacity, sizeof *part->heap);
}

void shard_expect(const shard *part, uint32_t hash) {
    if (part->count == 0)
        return;
    hash_index_expect(&part->by_hash, hash);
    __builtin_prefetch(&part->heap[part->count / 2]);
    __builtin_prefetch(&part->heap[part->count], 1);
    __builtin_prefetch(part->arrivals[RECORD_SESSION].previous, 1);
}

shard_entry *shard_find(const shard *part, span key, uint32_t hash) {
    hash_search search = hash_index_search(&part->by_hash, hash, hash);
    shard_entry *entry = hash_search_next(&search);
    while (entry && !span_equal(shard_entry_key(entry), key))
        entry = hash_search_next(&search);
    return entry;
}

static hash_search search_from(const shard *part, uint64_t from, uint64_t width) {
    return hash_index_search(&part->by_hash, (uint32_t)MIN(from, UINT32_MAX),
                             (uint32_t)MIN(from + width - 1, UINT32_MAX));
}

hash_search shard_search_on(const shard *part, uint64_t *from) {
    uint64_t width = HASH_INDEX_END / MAX(part->by_hash.capacity / SEARCH_PLACES, 1);
    /* A walk reads every deadline, in no order. */
    size_t heap_bytes = *from == 0 ? MIN(part->count * sizeof *part->heap, 256 * KIB) : 0;
    for (size_t offset = 0; offset < heap_bytes; offset += CACHE_LINE_BYTES)
        __builtin_prefetch((const char *)part->heap + offset, 0, 2);

    hash_search ahead = search_from(part, *from + SEARCHES_AHEAD * width, width);
    for (const char *entry; (entry = hash_search_next(&ahead));)
        for (size_t offset = 0; offset < USUAL_ENTRY_BYTES; offset += CACHE_LINE_BYTES)
            __builtin_prefetch(entry + offset);

    hash_search search = search_from(part, *from, width);
    *from += width;
    return search;
}

static shard_entry *entry_create(const record *item, uint64_t now_ms) {
    size_t value_size = item->ttl_ms > 0 ? item->value.size : 0;
    shard_entry *entry = memory_alloc(entry_size(item->key.size, value_size));
    *entry = (shard_entry){.clock = item->version.clock,
                           .keep_until_ms = now_ms + item->keep_ms,
                           .writer = item->version.writer,
                           .value_size = value_size & ((1U << SHARD_VALUE_BITS) - 1),
                           .key_size = item->key.size & ((1U << SHARD_KEY_BITS) - 1),
                           .is_tombstone = item->ttl_ms == 0};
    memcpy(entry->bytes, item->key.data, item->key.size);
    if (value_size > 0)
        memcpy(entry->bytes + item->key.size, item->value.data, value_size);
    return entry;
}

shard_entry *shard_insert(shard *part, const record *item, uint32_t hash, uint64_t now_ms) {
    if (part->count == part->heap_capacity)
        heap_resize(part, part->count + part->count / 4 + 1);

    shard_entry *entry = entry_create(item, now_ms);
    hash_index_add(&part->by_hash, hash, entry);
    uint64_t due_ms = entry->is_tombstone ? entry->keep_until_ms : now_ms + item->ttl_ms;
    heap_settle(part, part->count++, (shard_deadline){due_ms, entry});

    record_class kind = record_class_of(item->key);
    list_push_back(&part->arrivals[kind], &entry->arrival);
    part->class_counts[kind]++;
    part->digests[kind] += entry_digest(entry);
    return entry;
}

void shard_remove(shard *part, shard_entry *entry, uint32_t hash) {
    hash_index_remove(&part->by_hash, hash, entry);
    if (entry->heap_place != --part->count)
        heap_settle(part, entry->heap_place, part->heap[part->count]);
    if (part->count < part->heap_capacity / 4 && part->heap_capacity > LEAST_HEAP_CAPACITY)
        heap_resize(part, part->heap_capacity / 2);

    record_class kind = record_class_of(shard_entry_key(entry));
    list_remove(&entry->arrival);
    part->class_counts[kind]--;
    part->digests[kind] -= entry_digest(entry);
    entry_free(entry);
}

void shard_keep_until(shard *part, shard_entry *entry, uint64_t keep_until_ms) {
    if (keep_until_ms <= entry->keep_until_ms)
        return;
    entry->keep_until_ms = keep_until_ms;
    if (entry->is_tombstone)
        heap_settle(part, entry->heap_place, (shard_deadline){keep_until_ms, entry});
}

shard_entry *shard_first_due(const shard *part, uint64_t now_ms) {
    return part->count > 0 && part->heap[0].due_ms <= now_ms ? part->heap[0].entry : NULL;
}

/* Another thread's `now_ms` may lag the writer's, which must not stretch a time past the limit. */
static uint64_t time_left(uint64_t until_ms, uint64_t now_ms) {
    return until_ms > now_ms ? MIN(until_ms - now_ms, RECORD_LIFETIME_MAX_MS) : 0;
}

record shard_view(const shard *part, const shard_entry *entry, uint64_t now_ms) {
    uint64_t ttl_ms =
        entry->is_tombstone ? 0 : time_left(part->heap[entry->heap_place].due_ms, now_ms);
    return (record){
        .key = shard_entry_key(entry),
        .value = span_make(entry->bytes + entry->key_size, ttl_ms > 0 ? entry->value_size : 0),
        .version = {entry->clock, entry->writer},
        .ttl_ms = ttl_ms,
        .keep_ms = time_left(entry->keep_until_ms, now_ms),
    };
}
