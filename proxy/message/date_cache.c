#include "proxy/message/date_cache.h"

#include "base/core/clock.h"
#include "base/http/http_date.h"

span date_cache_get(date_cache *cache, uint64_t now_ms, memory_arena *arena) {
    if (now_ms >= cache->valid_until_ms) {
        uint64_t wall_ms = clock_wall_ms();
        memcpy(cache->text, http_date_format(arena, (int64_t)(wall_ms / 1000)).data,
               sizeof cache->text);
        cache->valid_until_ms = now_ms + 1000 - wall_ms % 1000;
    }
    return arena_copy(arena, span_make(cache->text, sizeof cache->text));
}
