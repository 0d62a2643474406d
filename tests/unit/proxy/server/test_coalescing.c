#include "proxy/server/coalescing.h"
#include "tests/unit/unit.h"

typedef struct traffic {
    uint64_t count, duration_us;
} traffic;

/* For a window in which both kinds of request ended. */
static uint64_t interval_after(traffic first, traffic second) {
    event_loop *loop = loop_create();
    coalescing state = {.window_began_us = loop_now_us(loop)};
    for (uint64_t i = 0; i < first.count + second.count; i++)
        coalescing_note_request(&state, loop, (i < first.count ? first : second).duration_us);
    uint64_t interval_us = coalescing_end_window(&state, loop_now_us(loop) + COALESCING_WINDOW_US);
    CU_ASSERT_EQUAL(coalescing_end_window(&state, loop_now_us(loop) + 2 * COALESCING_WINDOW_US), 0);
    loop_destroy(loop);
    return interval_us;
}

static const traffic nothing;

TEST(test_interval_is_a_small_part_of_what_requests_take_anyway) {
    CU_ASSERT_EQUAL(interval_after((traffic){400, 800}, nothing), 100);
    CU_ASSERT_EQUAL(interval_after((traffic){400, 5000000}, nothing), COALESCING_LONGEST_US);
}

TEST(test_quick_requests_are_never_delayed) {
    CU_ASSERT_EQUAL(interval_after((traffic){5000, 0}, nothing), 0);
    CU_ASSERT_EQUAL(interval_after((traffic){5000, 300}, nothing), 0);
    CU_ASSERT_EQUAL(interval_after((traffic){1000, 0}, (traffic){100, 60000000}), 0);
}

TEST(test_requests_that_are_too_few_to_share_a_turn_are_never_delayed) {
    CU_ASSERT_EQUAL(interval_after(nothing, nothing), 0);
    CU_ASSERT_EQUAL(interval_after((traffic){200, 600}, nothing), 0);
    CU_ASSERT_EQUAL(interval_after((traffic){130, 20000}, nothing), 0);
    CU_ASSERT_EQUAL(interval_after((traffic){140, 20000}, nothing), COALESCING_LONGEST_US);
}
