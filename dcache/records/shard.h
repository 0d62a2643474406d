/* The storage behind one slice of the record table: entries indexed by key, by when they fall due,
 * and by arrival. It decides nothing, and has no lock of its own. For table.c alone. */
#pragma once

#include "base/core/list.h"
#include "dcache/records/hash_index.h"
#include "dcache/records/record.h"

enum { SHARD_VALUE_BITS = 18, SHARD_KEY_BITS = 13 };

typedef struct shard_entry {
    list arrival;
    uint64_t clock, keep_until_ms;
    uint32_t writer, heap_place;
    unsigned value_size : SHARD_VALUE_BITS, key_size : SHARD_KEY_BITS;
    bool is_tombstone : 1;
    char bytes[]; /* the key, then the value */
} shard_entry;

typedef struct shard_deadline {
    uint64_t due_ms;
    shard_entry *entry;
} shard_deadline;

typedef struct shard {
    hash_index by_hash;

    shard_deadline *heap;
    size_t count, heap_capacity;

    list arrivals[RECORD_CLASS_COUNT]; /* oldest first */
    size_t class_counts[RECORD_CLASS_COUNT];
    uint64_t digests[RECORD_CLASS_COUNT];
} shard;

void shard_init(shard *part);
void shard_free(shard *part);

/* Starts loading what an insert of this hash will touch. */
void shard_expect(const shard *part, uint32_t hash);

shard_entry *shard_find(const shard *part, span key, uint32_t hash);

/* Finds a few entries, from the hash `*from` on, and moves that past them, at last to
 * HASH_INDEX_END or beyond. It starts loading the entries that later calls will find. */
hash_search shard_search_on(const shard *part, uint64_t *from);

/* Copies in a record whose key is absent. */
shard_entry *shard_insert(shard *part, const record *item, uint32_t hash, uint64_t now_ms);

/* Wipes and frees the entry. */
void shard_remove(shard *part, shard_entry *entry, uint32_t hash);

/* Lengthens the time for which an entry is remembered. */
void shard_keep_until(shard *part, shard_entry *entry, uint64_t keep_until_ms);

/* An entry whose value, or whose time as a tombstone, has run out; or NULL. */
shard_entry *shard_first_due(const shard *part, uint64_t now_ms);

/* A view of an entry, with the times that remain. */
record shard_view(const shard *part, const shard_entry *entry, uint64_t now_ms);

/* The memory that an entry takes, with the allocator's and the indexes' part. */
size_t shard_entry_cost(size_t key_size, size_t value_size);

static inline span shard_entry_key(const shard_entry *entry) {
    return span_make(entry->bytes, entry->key_size);
}
