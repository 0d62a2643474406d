#include "base/core/hash_map.h"

#include "base/core/memory.h"
#include "base/core/random.h"

#include <xxhash.h>

static hash_entry **bucket_of(const hash_map *map, uint64_t hash) {
    return &map->buckets[hash & (map->bucket_count - 1)];
}

static void link_entry(hash_map *map, hash_entry *entry) {
    hash_entry **bucket = bucket_of(map, entry->hash);
    entry->next = *bucket;
    *bucket = entry;
}

static void hash_map_grow(hash_map *map) {
    hash_map old = *map;
    if (!old.buckets)
        map->seed = random_secure_u64();
    map->bucket_count = MAX(16, old.bucket_count * 2);
    map->buckets = memory_zeroed(map->bucket_count, sizeof(hash_entry *));
    for (size_t i = 0; old.buckets && i < old.bucket_count; i++) {
        for (hash_entry *entry = old.buckets[i], *next; entry; entry = next) {
            next = entry->next;
            link_entry(map, entry);
        }
    }
    free(old.buckets);
}

hash_entry *hash_map_find(const hash_map *map, span key) {
    if (map->count == 0)
        return NULL;
    uint64_t hash = XXH3_64bits_withSeed(key.data, key.size, map->seed);
    hash_entry *entry = *bucket_of(map, hash);
    while (entry && (entry->hash != hash || !span_equal(entry->key, key)))
        entry = entry->next;
    return entry;
}

void hash_map_insert(hash_map *map, hash_entry *entry, span key) {
    if (map->count == map->bucket_count)
        hash_map_grow(map);
    entry->key = key;
    entry->hash = XXH3_64bits_withSeed(key.data, key.size, map->seed);
    link_entry(map, entry);
    map->count++;
}

void hash_map_remove(hash_map *map, hash_entry *entry) {
    hash_entry **link = bucket_of(map, entry->hash);
    while (*link != entry)
        link = &(*link)->next;
    *link = entry->next;
    map->count--;
}

hash_entry *hash_map_next(const hash_map *map, const hash_entry *entry) {
    if (entry && entry->next)
        return entry->next;
    size_t i = entry ? (size_t)(entry->hash & (map->bucket_count - 1)) + 1 : 0;
    for (; i < map->bucket_count; i++)
        if (map->buckets[i])
            return map->buckets[i];
    return NULL;
}

void hash_map_free(hash_map *map) {
    free(map->buckets);
    *map = (hash_map){0};
}
