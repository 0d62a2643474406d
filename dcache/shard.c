#include "dcache/shard.h"

#include "base/memory.h"

#include <xxhash.h>

enum { LEAST_HEAP_CAPACITY = 4, MALLOC_HEADER = 8, MALLOC_ALIGNMENT = 16 };

static size_t entry_size(size_t key_size, size_t value_size) {
    return MAX(sizeof(shard_entry), offsetof(shard_entry, bytes) + key_size + value_size);
}

size_t shard_entry_cost(size_t key_size, size_t value_size) {
    size_t block = entry_size(key_size, value_size) + MALLOC_HEADER + MALLOC_ALIGNMENT - 1;
    size_t indexes = sizeof(shard_entry *) + sizeof(uint8_t) + sizeof(shard_deadline);
    return block - block % MALLOC_ALIGNMENT + indexes + indexes / 2;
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
    free(part->buckets);
    free(part->marks);
}

static size_t bucket_of(const shard *part, uint32_t hash) {
    size_t index = hash & (part->bucket_capacity - 1);
    return index < part->bucket_count ? index : index - part->bucket_capacity / 2;
}

static uint8_t mark_of(uint32_t hash) {
    return (uint8_t)(1U << (hash >> 29));
}

static void bucket_push(shard *part, shard_entry *entry) {
    size_t index = bucket_of(part, entry->hash);
    entry->next = part->buckets[index];
    part->buckets[index] = entry;
    part->marks[index] |= mark_of(entry->hash);
}

static void add_bucket(shard *part) {
    if (part->bucket_count == part->bucket_capacity) {
        part->bucket_capacity = MAX(1, 2 * part->bucket_capacity);
        part->buckets = memory_resize(part->buckets, part->bucket_capacity, sizeof *part->buckets);
        part->marks = memory_resize(part->marks, part->bucket_capacity, sizeof *part->marks);
    }
    size_t added = part->bucket_count++, source = added - part->bucket_capacity / 2;
    part->buckets[added] = NULL;
    shard_entry *chain = part->buckets[source];
    part->buckets[source] = NULL;
    part->marks[source] = part->marks[added] = 0;
    while (chain) {
        shard_entry *entry = chain;
        chain = chain->next;
        bucket_push(part, entry);
    }

    /* Buckets are split in order, so what the next splits will move can be loaded ahead: each step
     * follows the links that the step before has fetched. */
    if (source + 3 >= part->bucket_count)
        return;
    shard_entry *const *ahead = &part->buckets[source + 1];
    __builtin_prefetch(ahead[0] && ahead[0]->next ? ahead[0]->next->next : NULL, 1);
    __builtin_prefetch(ahead[1] ? ahead[1]->next : NULL, 1);
    __builtin_prefetch(ahead[2], 1);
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
    size_t index = bucket_of(part, hash);
    __builtin_prefetch(&part->buckets[index], 1);
    __builtin_prefetch(&part->marks[index], 1);
    __builtin_prefetch(&part->buckets[part->bucket_count - part->bucket_capacity / 2], 1);
    __builtin_prefetch(&part->heap[part->count / 2]);
    __builtin_prefetch(&part->heap[part->count], 1);
    __builtin_prefetch(part->arrivals[RECORD_SESSION].previous, 1);
}

shard_entry *shard_find(const shard *part, span key, uint32_t hash) {
    if (part->count == 0)
        return NULL;
    size_t index = bucket_of(part, hash);
    shard_entry *entry = part->marks[index] & mark_of(hash) ? part->buckets[index] : NULL;
    while (entry && !(entry->hash == hash && span_equal(shard_entry_key(entry), key)))
        entry = entry->next;
    return entry;
}

static shard_entry *entry_create(const record *item, uint32_t hash, uint64_t now_ms) {
    size_t value_size = item->ttl_ms > 0 ? item->value.size : 0;
    shard_entry *entry = memory_alloc(entry_size(item->key.size, value_size));
    *entry = (shard_entry){.clock = item->version.clock,
                           .keep_until_ms = now_ms + item->keep_ms,
                           .writer = item->version.writer,
                           .hash = hash,
                           .value_size = (uint32_t)value_size,
                           .key_size = (uint16_t)item->key.size,
                           .is_tombstone = item->ttl_ms == 0};
    memcpy(entry->bytes, item->key.data, item->key.size);
    if (value_size > 0)
        memcpy(entry->bytes + item->key.size, item->value.data, value_size);
    return entry;
}

shard_entry *shard_insert(shard *part, const record *item, uint32_t hash, uint64_t now_ms) {
    if (part->count == part->bucket_count)
        add_bucket(part);
    if (part->count == part->heap_capacity)
        heap_resize(part, part->count + part->count / 4 + 1);

    shard_entry *entry = entry_create(item, hash, now_ms);
    bucket_push(part, entry);
    uint64_t due_ms = entry->is_tombstone ? entry->keep_until_ms : now_ms + item->ttl_ms;
    heap_settle(part, part->count++, (shard_deadline){due_ms, entry});

    record_class kind = record_class_of(item->key);
    list_push_back(&part->arrivals[kind], &entry->arrival);
    part->class_counts[kind]++;
    part->digests[kind] += entry_digest(entry);
    return entry;
}

void shard_remove(shard *part, shard_entry *entry) {
    size_t index = bucket_of(part, entry->hash);
    shard_entry **link = &part->buckets[index];
    while (*link != entry)
        link = &(*link)->next;
    *link = entry->next;
    if (!part->buckets[index])
        part->marks[index] = 0;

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
