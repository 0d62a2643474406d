#include "proxy/cache/purge_times.h"

void purge_times_note(purge_times *times, uint64_t serial_before, int64_t now_ms) {
    struct purge_time *slot = &times->items[times->count % PURGE_TIMES_KEPT];
    if (times->count++ >= PURGE_TIMES_KEPT)
        times->known_since_ms = slot->came_ms;
    *slot = (struct purge_time){now_ms, serial_before};
}

uint64_t purge_times_serial_at(const purge_times *times, int64_t moment_ms, uint64_t serial_now) {
    if (moment_ms <= times->known_since_ms)
        return 0;
    uint64_t serial = serial_now;
    for (uint64_t back = 1; back <= MIN(times->count, PURGE_TIMES_KEPT); back++) {
        const struct purge_time *item = &times->items[(times->count - back) % PURGE_TIMES_KEPT];
        if (item->came_ms < moment_ms)
            break;
        serial = item->serial_before;
    }
    return serial;
}
