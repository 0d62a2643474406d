/* The storage behind one slice of the record table: entries indexed by key, by when they fall due,
 * and by arrival. It decides nothing, and has no lock of its own. For table.c alone. */
#pragma once

#include "base/list.h"
#include "dcache/record.h"

typedef struct shard_entry {
    struct shard_entry *next;  /* in its bucket */
    uint32_t hash, heap_place; /* beside `next`: a walk of the chain reads one cache line each */
    list arrival;
    uint64_t clock, keep_until_ms;
    uint32_t writer, value_size;
    uint16_t key_size;
    bool is_tombstone;
    char bytes[]; /* the key, then the value */
} shard_entry;

typedef struct shard_deadline {
    uint64_t due_ms;
    shard_entry *entry;
} shard_deadline;

typedef struct shard {
    /* Linear hashing: each new bucket takes its entries from one earlier bucket. So growth never
     * pauses, and a walk in bucket order misses nothing. */
    shard_entry **buckets;
    size_t bucket_count, bucket_capacity; /* the capacity is a power of two */

    /* For each bucket, a bit for each hash that it has held since it was last empty. Most writes
     * are of new keys, and learn that here without a cache miss for each entry of the chain. */
    uint8_t *marks;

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

/* Copies in a record whose key is absent. */
shard_entry *shard_insert(shard *part, const record *item, uint32_t hash, uint64_t now_ms);

/* Wipes and frees the entry. */
void shard_remove(shard *part, shard_entry *entry);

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
