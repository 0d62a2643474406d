#include "dcache/redis/clocks.h"
#include "tests/unit/unit.h"

enum { NOON_MS = 1000000000, HOUR_MS = 3600 * 1000 };

/* A heartbeat at `steady_ms` that takes 10 ms, with each time of day so far from the true one. */
static redis_clock_findings beat(redis_clocks *clocks, uint64_t steady_ms, int64_t own_error_ms,
                                 int64_t redis_error_ms) {
    uint64_t own_ms = NOON_MS + steady_ms + (uint64_t)own_error_ms;
    return redis_clocks_compare(clocks, (clock_reading){steady_ms, own_ms},
                                NOON_MS + steady_ms + 5 + (uint64_t)redis_error_ms,
                                (clock_reading){steady_ms + 10, own_ms + 10});
}

TEST(test_one_wrong_clock_is_measured_and_ages_nothing) {
    redis_clocks clocks = {0};
    uint64_t lost_ms = beat(&clocks, 0, -HOUR_MS, 0).lost_ms;
    CU_ASSERT_EQUAL(clocks.lead_ms, HOUR_MS - 5);
    lost_ms += beat(&clocks, 500, 0, 0).lost_ms;
    CU_ASSERT_EQUAL(clocks.lead_ms, 0);
    lost_ms += beat(&clocks, 1000, HOUR_MS, 0).lost_ms;
    CU_ASSERT_EQUAL(clocks.lead_ms, -HOUR_MS + 5);
    lost_ms += beat(&clocks, 1500, 0, HOUR_MS).lost_ms + beat(&clocks, 2000, 0, 0).lost_ms;
    CU_ASSERT_EQUAL(lost_ms, 0);
}

TEST(test_pause_is_counted_once_both_clocks_show_it) {
    redis_clocks clocks = {0};
    beat(&clocks, 0, 0, 0);
    CU_ASSERT_FALSE(beat(&clocks, HOUR_MS, 0, 0).has_leapt);
    redis_clock_findings resumed = beat(&clocks, HOUR_MS + 500, 0, HOUR_MS);
    CU_ASSERT(resumed.has_leapt && resumed.lost_ms == 0);
    CU_ASSERT_EQUAL(beat(&clocks, HOUR_MS + 1000, HOUR_MS, HOUR_MS).lost_ms, HOUR_MS);
    CU_ASSERT_EQUAL(beat(&clocks, HOUR_MS + 1500, HOUR_MS, HOUR_MS).lost_ms, 0);
}
