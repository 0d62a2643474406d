#include "dcache/redis/clocks.h"

#include "dcache/tier/advice.h"

redis_clock_findings redis_clocks_compare(redis_clocks *clocks, clock_reading sent,
                                          uint64_t redis_ms, clock_reading now) {
    uint64_t counted_ms = now.steady_ms - clocks->last_sent_ms;
    redis_clock_findings found = {.has_leapt = clocks->last_redis_ms != 0 &&
                                               redis_ms > clocks->last_redis_ms + counted_ms +
                                                              CLOCK_TOLERANCE_MS};
    clocks->last_redis_ms = redis_ms;
    clocks->last_sent_ms = sent.steady_ms;

    /* The time of sending is worked out from now, since the time of day may have been set since. */
    uint64_t earliest_ms = now.wall_ms - (now.steady_ms - sent.steady_ms);
    clocks->lead_ms = (int64_t)(redis_ms - MIN(MAX(redis_ms, earliest_ms), now.wall_ms));

    /* One clock that jumps may be wrong. If both have jumped alike, the time has really passed. */
    if (clocks->lead_ms > -CLOCK_JUMP_MS / 2 && clocks->lead_ms < CLOCK_JUMP_MS / 2) {
        int64_t jump_ms = clock_watch_check(&clocks->agreed, now);
        found.lost_ms = (uint64_t)MAX(jump_ms, 0);
    }
    return found;
}

uint64_t redis_clocks_estimate_ms(const redis_clocks *clocks, clock_reading now) {
    return clocks->last_redis_ms ? clocks->last_redis_ms + now.steady_ms - clocks->last_sent_ms : 0;
}
