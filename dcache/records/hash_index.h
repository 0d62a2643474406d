/* Finds a shard's entries by their hashes. It is an open table that keeps each hash beside its
 * pointer, so that growing, or learning that a key is new, reads no entry. No lock of its own.
 *
 * Growing moves the whole index, which is a 256th of the table: microseconds for each million
 * records. Places follow the order of the hashes, so a walk by hash is not upset by that. */
#pragma once

#include "base/core/compiler.h"

/* Starts as all zero. */
typedef struct hash_index {
    uint32_t *hashes; /* 0 where the place is free */
    void **items;
    size_t count, capacity;
} hash_index;

/* What an item takes on average, free places included. */
enum { HASH_INDEX_ITEM_BYTES = 16 };

/* One past the greatest hash. */
#define HASH_INDEX_END ((uint64_t)UINT32_MAX + 1)

void hash_index_free(hash_index *index);
void hash_index_add(hash_index *index, uint32_t hash, void *item);

/* The item must be there, under this hash. */
void hash_index_remove(hash_index *index, uint32_t hash, const void *item);

/* Starts loading what a search or an addition for this hash will touch. */
void hash_index_expect(const hash_index *index, uint32_t hash);

/* A search for the items whose hashes lie in a range. The index must not change during it. */
typedef struct hash_search {
    const hash_index *index;
    uint32_t least, greatest;
    size_t place, last_home; /* may pass the capacity, where the search wraps round */
} hash_search;

hash_search hash_index_search(const hash_index *index, uint32_t least, uint32_t greatest);

/* NULL at the end. */
void *hash_search_next(hash_search *search);
