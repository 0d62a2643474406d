/* The value for a Date field, formatted at most once a second. All zero is an empty cache. Belongs
 * to one worker. */
#pragma once

#include "base/core/arena.h"

typedef struct date_cache {
    uint64_t valid_until_ms;
    char text[29];
} date_cache;

/* A copy in `arena`. `now_ms` is the loop's time. */
span date_cache_get(date_cache *cache, uint64_t now_ms, memory_arena *arena);
