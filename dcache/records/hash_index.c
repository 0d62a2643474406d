#include "dcache/records/hash_index.h"

#include "base/core/memory.h"

enum { LEAST_CAPACITY = 4 };

void hash_index_free(hash_index *index) {
    free(index->hashes);
    free(index->items);
}

/* Zero marks a free place, so a hash of 0 is stored as 1. */
static uint32_t stored_hash(uint32_t hash) {
    return MAX(hash, 1);
}

static size_t home_of(const hash_index *index, uint32_t hash) {
    return (size_t)((uint64_t)hash * index->capacity >> 32);
}

static size_t after(const hash_index *index, size_t place) {
    return place + 1 < index->capacity ? place + 1 : 0;
}

static void put(hash_index *index, uint32_t hash, void *item) {
    size_t place = home_of(index, hash);
    while (index->hashes[place])
        place = after(index, place);
    index->hashes[place] = hash;
    index->items[place] = item;
}

/* Leaves the index about two thirds full. */
static void resize_index(hash_index *index) {
    hash_index old = *index;
    index->capacity = LEAST_CAPACITY + index->count + index->count / 2;
    index->hashes = memory_zeroed(index->capacity, sizeof *index->hashes);
    index->items = memory_resize(NULL, index->capacity, sizeof *index->items);
    for (size_t i = 0; i < old.capacity; i++)
        if (old.hashes[i])
            put(index, old.hashes[i], old.items[i]);
    hash_index_free(&old);
}

void hash_index_add(hash_index *index, uint32_t hash, void *item) {
    if (++index->count * 8 > index->capacity * 7)
        resize_index(index);
    put(index, stored_hash(hash), item);
}

static size_t steps_between(const hash_index *index, size_t from, size_t to) {
    return to >= from ? to - from : to + index->capacity - from;
}

void hash_index_remove(hash_index *index, uint32_t hash, const void *item) {
    size_t hole = home_of(index, stored_hash(hash));
    for (; index->hashes[hole] != stored_hash(hash) || index->items[hole] != item;
         hole = after(index, hole))
        ASSERT(index->hashes[hole]);

    /* A search stops at a free place, so items that collisions had pushed past the hole move back
     * into it. */
    for (size_t place = after(index, hole); index->hashes[place]; place = after(index, place)) {
        size_t home = home_of(index, index->hashes[place]);
        if (steps_between(index, home, place) >= steps_between(index, hole, place)) {
            index->hashes[hole] = index->hashes[place];
            index->items[hole] = index->items[place];
            hole = place;
        }
    }
    index->hashes[hole] = 0;
    if (--index->count + LEAST_CAPACITY < index->capacity / 4)
        resize_index(index);
}

void hash_index_expect(const hash_index *index, uint32_t hash) {
    if (index->capacity == 0)
        return;
    __builtin_prefetch(&index->hashes[home_of(index, hash)], 1);
    __builtin_prefetch(&index->items[home_of(index, hash)], 1);
}

hash_search hash_index_search(const hash_index *index, uint32_t least, uint32_t greatest) {
    return (hash_search){index, stored_hash(least), stored_hash(greatest),
                         home_of(index, stored_hash(least)), home_of(index, stored_hash(greatest))};
}

void *hash_search_next(hash_search *search) {
    const hash_index *index = search->index;
    for (size_t step = search->place; index->count > 0; step++) {
        bool has_wrapped = step >= index->capacity;
        size_t place = has_wrapped ? step - index->capacity : step;
        uint32_t hash = index->hashes[place];
        if (!hash && step >= search->last_home)
            break;
        /* The first places can hold both the least hashes and, wrapped round, the greatest. */
        if (hash >= search->least && hash <= search->greatest &&
            (home_of(index, hash) > place) == has_wrapped) {
            search->place = step + 1;
            return index->items[place];
        }
    }
    return NULL;
}
