#include "base/telemetry/load_meter.h"
#include "tests/unit/unit.h"

/* The meter's reading after a sudden rise to 80% busy. */
static double reading_after(uint64_t duration_us, uint64_t period_us) {
    const uint64_t start_us = 5000000;
    load_meter meter = {0};
    for (uint64_t elapsed_us = 0; elapsed_us <= duration_us; elapsed_us += period_us)
        load_meter_sample(&meter, elapsed_us * 8 / 10, start_us + elapsed_us);
    return meter.share;
}

TEST(test_load_follows_busy_time_smoothly_at_any_sampling_rate) {
    CU_ASSERT(reading_after(250000, 250000) < 0.2);
    CU_ASSERT_DOUBLE_EQUAL(reading_after(1000000, 250000), reading_after(1000000, 10000), 1e-6);
    CU_ASSERT_DOUBLE_EQUAL(reading_after(10000000, 250000), 0.8, 1e-3);
}
