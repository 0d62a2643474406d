#include "dcache/gathering.h"

#include "tests/unit/unit.h"

/* How many of the sessions that come every `gap_ms` for a second find the worker busy. */
static unsigned count_busy(gathering *pace, uint64_t from_ms, uint64_t gap_ms) {
    unsigned busy = 0;
    for (uint64_t now_ms = from_ms; now_ms < from_ms + 1000; now_ms += gap_ms)
        busy += gathering_count(pace, now_ms);
    return busy;
}

TEST(test_worker_is_busy_only_while_sessions_come_fast) {
    gathering pace = {0};
    CU_ASSERT_EQUAL(count_busy(&pace, 5000, 3), 0);
    CU_ASSERT(count_busy(&pace, 6000, 1) >= 1000 - 2 * GATHERING_PERIOD_MS);
    CU_ASSERT_EQUAL(count_busy(&pace, 7000, 1), 1000);
    CU_ASSERT(count_busy(&pace, 8000, 10) <= 2 * GATHERING_PERIOD_MS / 10 + 1);
    CU_ASSERT_EQUAL(count_busy(&pace, 9000, 10), 0);
}

TEST(test_wasted_wait_stops_gathering_for_a_while) {
    gathering pace = {0};
    count_busy(&pace, 5000, 1);
    gathering_note_wasted(&pace);
    for (unsigned i = 1; i < GATHERING_BUSY_SESSIONS; i++)
        CU_ASSERT_FALSE(gathering_count(&pace, 6000 + i));
    CU_ASSERT(gathering_count(&pace, 6000 + GATHERING_BUSY_SESSIONS));
}

TEST(test_short_ack_wait_shortens_gathering) {
    CU_ASSERT_EQUAL(gathering_limit_ms(1), 0);
    CU_ASSERT_EQUAL(gathering_limit_ms(8), 2);
    CU_ASSERT_EQUAL(gathering_limit_ms(10000), GATHERING_LONGEST_MS);
}
