#include "proxy/cache/hit_for_miss.h"

static size_t slot_of(name_hash hash, bool has_credentials) {
    return (hash.value ^ has_credentials) % HIT_FOR_MISS_SLOTS;
}

static bool is_mark_of(uint64_t mark, name_hash hash) {
    return mark >> 40 == hash.value >> 40;
}

static unsigned streak_of(uint64_t mark, name_hash hash, uint64_t now_ms) {
    return is_mark_of(mark, hash) && now_ms / 1000 < (uint32_t)mark ? (uint8_t)(mark >> 32) : 0;
}

unsigned hit_for_miss_streak(const hit_for_miss_table *table, name_hash hash, bool has_credentials,
                             uint64_t now_ms) {
    return streak_of(table->marks[slot_of(hash, has_credentials)], hash, now_ms);
}

/* Marking and clearing write only when the value changes, since all workers read these slots. */
void hit_for_miss_mark(hit_for_miss_table *table, name_hash hash, bool has_credentials,
                       uint64_t now_ms) {
    _Atomic uint64_t *slot = &table->marks[slot_of(hash, has_credentials)];
    uint64_t old = *slot, streak = streak_of(old, hash, now_ms) + 1;
    uint64_t mark = hash.value >> 40 << 40 | MIN(streak, HIT_FOR_MISS_STREAK_MOST) << 32 |
                    (uint32_t)((now_ms + HIT_FOR_MISS_TTL_MS) / 1000);
    if (mark != old)
        *slot = mark;
}

void hit_for_miss_clear(hit_for_miss_table *table, name_hash hash, bool has_credentials) {
    _Atomic uint64_t *slot = &table->marks[slot_of(hash, has_credentials)];
    if (is_mark_of(*slot, hash))
        *slot = 0;
}
