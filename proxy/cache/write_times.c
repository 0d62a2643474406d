#include "proxy/cache/write_times.h"

#define TIME_MASK ((UINT64_C(1) << 40) - 1)

static bool is_mark_of(uint64_t mark, uint64_t url) {
    return ((mark ^ url) & ~TIME_MASK) == 0;
}

void write_times_note(write_times *table, uint64_t url, uint64_t now_ms) {
    _Atomic uint64_t *set = table->marks[url % WRITE_TIME_SETS];
    size_t chosen = 0;
    for (size_t way = 1; way < WRITE_TIME_WAYS && !is_mark_of(set[chosen], url); way++)
        if (is_mark_of(set[way], url) || (set[way] & TIME_MASK) < (set[chosen] & TIME_MASK))
            chosen = way;
    set[chosen] = (url & ~TIME_MASK) | (now_ms & TIME_MASK);
}

uint64_t write_times_latest_ms(const write_times *table, uint64_t url) {
    uint64_t latest_ms = 0;
    for (size_t way = 0; way < WRITE_TIME_WAYS; way++) {
        uint64_t mark = table->marks[url % WRITE_TIME_SETS][way];
        if (is_mark_of(mark, url))
            latest_ms = MAX(latest_ms, mark & TIME_MASK);
    }
    return latest_ms;
}
