#include "proxy/cache/hints.h"

#include <xxhash.h>

hint_key hints_key(const hints *table, span name) {
    return (hint_key){XXH3_64bits_withSeed(name.data, name.size, table->seed)};
}

static size_t unshared_place(hint_key key, bool has_credentials) {
    return (key.hash ^ has_credentials) % HINT_PLACES;
}

static bool is_mark_of(uint64_t mark, hint_key key) {
    return mark >> 32 == key.hash >> 32;
}

static uint64_t mark_make(hint_key key, uint64_t now_ms) {
    return (key.hash & ~(uint64_t)UINT32_MAX) | (uint32_t)((now_ms + HINT_UNSHARED_MS) / 1000);
}

bool hints_is_unshared(const hints *table, hint_key key, bool has_credentials, uint64_t now_ms) {
    uint64_t mark = table->unshared[unshared_place(key, has_credentials)];
    return is_mark_of(mark, key) && now_ms / 1000 < (uint32_t)mark;
}

/* These two write only what differs: the workers share the cache line. */
void hints_mark_unshared(hints *table, hint_key key, bool has_credentials, uint64_t now_ms) {
    _Atomic uint64_t *place = &table->unshared[unshared_place(key, has_credentials)];
    uint64_t mark = mark_make(key, now_ms);
    if (*place != mark)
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
