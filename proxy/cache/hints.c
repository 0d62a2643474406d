#include "proxy/cache/hints.h"

#include <xxhash.h>

hint_key hints_key(const hints *table, span name) {
    return (hint_key){XXH3_64bits_withSeed(name.data, name.size, table->seed)};
}

static size_t unshared_place(hint_key key, bool has_credentials) {
    return (key.hash ^ has_credentials) % HINT_PLACES;
}

static bool is_mark_of(uint64_t mark, hint_key key) {
    return mark >> 40 == key.hash >> 40;
}

static unsigned streak_of(uint64_t mark, hint_key key, uint64_t now_ms) {
    return is_mark_of(mark, key) && now_ms / 1000 < (uint32_t)mark ? (uint8_t)(mark >> 32) : 0;
}

unsigned hints_unshared_streak(const hints *table, hint_key key, bool has_credentials,
                               uint64_t now_ms) {
    return streak_of(table->unshared[unshared_place(key, has_credentials)], key, now_ms);
}

/* These two write only what differs: the workers share the cache line. */
void hints_mark_unshared(hints *table, hint_key key, bool has_credentials, uint64_t now_ms) {
    _Atomic uint64_t *place = &table->unshared[unshared_place(key, has_credentials)];
    uint64_t old = *place, streak = streak_of(old, key, now_ms) + 1;
    uint64_t mark = key.hash >> 40 << 40 | MIN(streak, HINT_STREAK_MOST) << 32 |
                    (uint32_t)((now_ms + HINT_UNSHARED_MS) / 1000);
    if (mark != old)
        *place = mark;
}

void hints_mark_shared(hints *table, hint_key key, bool has_credentials) {
    _Atomic uint64_t *place = &table->unshared[unshared_place(key, has_credentials)];
    if (is_mark_of(*place, key))
        *place = 0;
}

uint32_t hints_changes(const hints *table, hint_key key) {
    return table->changes[key.hash % HINT_PLACES];
}

void hints_count_change(hints *table, hint_key key) {
    table->changes[key.hash % HINT_PLACES]++;
}
