#include "proxy/origin/ping_schedule.h"
#include "tests/unit/unit.h"

static const uint64_t INTERVAL_MS = 10000, FIVE_MINUTES_MS = 300000;

/* Sends the next PING on time, and has it answered at once. Returns that time. */
static uint64_t ping_and_hear(ping_schedule *schedule) {
    uint64_t now_ms = ping_schedule_next_ms(schedule, true);
    ping_schedule_note_ping(schedule, now_ms);
    ping_schedule_note_bytes(schedule, now_ms);
    schedule->awaits_answer = false;
    return now_ms;
}

TEST(test_a_silent_connection_is_pinged_at_every_interval) {
    ping_schedule schedule = {.interval_ms = INTERVAL_MS};
    for (uint64_t i = 1; i < 10; i++)
        CU_ASSERT_EQUAL(ping_and_hear(&schedule), i * INTERVAL_MS);
    CU_ASSERT(ping_schedule_allows_extra(&schedule));
}

TEST(test_a_silent_grpc_server_gets_no_more_pings_than_it_allows) {
    ping_schedule schedule = {.interval_ms = INTERVAL_MS, .carries_grpc = true};
    CU_ASSERT_EQUAL(ping_and_hear(&schedule), 10000);
    CU_ASSERT_EQUAL(ping_and_hear(&schedule), 20000);
    CU_ASSERT(ping_schedule_next_ms(&schedule, true) > 20000 + FIVE_MINUTES_MS);
    CU_ASSERT_EQUAL(ping_schedule_next_ms(&schedule, false), PING_NEVER);

    ping_schedule_note_request(&schedule, 50000);
    CU_ASSERT_EQUAL(ping_and_hear(&schedule), 60000);
    CU_ASSERT(!ping_schedule_allows_extra(&schedule));
    ping_schedule_note_request(&schedule, 70000);
    uint64_t late_ms = ping_and_hear(&schedule);
    CU_ASSERT(late_ms > 60000 + FIVE_MINUTES_MS);

    ping_schedule_note_reply(&schedule);
    CU_ASSERT_EQUAL(ping_and_hear(&schedule), late_ms + INTERVAL_MS);
}

TEST(test_a_ping_that_crosses_a_reply_still_counts) {
    ping_schedule schedule = {.interval_ms = INTERVAL_MS, .carries_grpc = true};
    ping_schedule_note_ping(&schedule, 0);
    ping_schedule_note_reply(&schedule);
    ping_and_hear(&schedule);
    CU_ASSERT(ping_schedule_next_ms(&schedule, true) > FIVE_MINUTES_MS);
}
