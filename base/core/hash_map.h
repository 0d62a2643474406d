/* A map from byte strings to items whose entries lie inside them. All zero is an empty map. The
 * hash is seeded at random per map, so order differs between runs. No locking. */
#pragma once

#include "base/core/span.h"

typedef struct hash_entry {
    struct hash_entry *next;
    uint64_t hash;
    span key;
} hash_entry;

typedef struct hash_map {
    hash_entry **buckets;
    size_t bucket_count, count;
    uint64_t seed;
} hash_map;

hash_entry *hash_map_find(const hash_map *map, span key);

/* `key` is not copied, and must not be in the map already. */
void hash_map_insert(hash_map *map, hash_entry *entry, span key);
void hash_map_remove(hash_map *map, hash_entry *entry);

/* The entry after `entry`, or the first if that is NULL; NULL at the end. */
hash_entry *hash_map_next(const hash_map *map, const hash_entry *entry);

/* The body may remove and free the current entry, but must not remove another or insert one. */
#define HASH_MAP_EACH(entry, map)                                                                  \
    for (hash_entry * (entry) = hash_map_next(map, NULL), *entry##_next;                           \
         (entry) && (entry##_next = hash_map_next(map, entry), true); (entry) = entry##_next)

/* Frees the buckets. The items are the caller's. */
void hash_map_free(hash_map *map);
