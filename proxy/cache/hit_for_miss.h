/* Remembers which names have lately given responses that cannot be shared, so that their requests
 * do not wait for one another. Any thread may use the table, with no lock. Names may share a slot,
 * which costs at worst a needless wait or fetch. No I/O. */
#pragma once

#include "proxy/cache/name_hash.h"

#include <stdatomic.h>

#define HIT_FOR_MISS_SLOTS 32768
#define HIT_FOR_MISS_TTL_MS 120000
#define HIT_FOR_MISS_STREAK_MOST 255

typedef struct hit_for_miss_table {
    _Atomic uint64_t
        marks[HIT_FOR_MISS_SLOTS]; /* bits: 24 of the hash, 8 of streak, 32 of expiry */
} hit_for_miss_table;

/* How many responses in a row, up to HIT_FOR_MISS_STREAK_MOST, the name has lately given that
 * nobody else could use. After one, waiting for another client's fetch is likely in vain. Requests
 * with credentials are counted apart from those without. */
unsigned hit_for_miss_streak(const hit_for_miss_table *table, name_hash hash, bool has_credentials,
                             uint64_t now_ms);
void hit_for_miss_mark(hit_for_miss_table *table, name_hash hash, bool has_credentials,
                       uint64_t now_ms);
void hit_for_miss_clear(hit_for_miss_table *table, name_hash hash, bool has_credentials);
