#include "balancer/health.h"
#include "tests/unit/unit.h"

enum { INTERVAL_MS = 1000 };

typedef struct checked {
    backend_health health;
    uint64_t now_ms;
} checked;

static backend_state after(checked *backend, check_result result) {
    backend->now_ms += INTERVAL_MS;
    backend_health_note(&backend->health, result, backend->now_ms, INTERVAL_MS);
    return backend->health.state;
}

static unsigned intervals_damped(checked *backend) {
    unsigned count = 0;
    while (after(backend, CHECK_PASSED) == BACKEND_DAMPED)
        count++;
    return count;
}

TEST(test_one_unanswered_check_is_forgiven_and_two_are_not) {
    checked backend = {0};
    CU_ASSERT_EQUAL(after(&backend, CHECK_PASSED), BACKEND_UP);
    CU_ASSERT_EQUAL(after(&backend, CHECK_UNANSWERED), BACKEND_UP);
    CU_ASSERT_EQUAL(after(&backend, CHECK_PASSED), BACKEND_UP);
    CU_ASSERT_EQUAL(after(&backend, CHECK_UNANSWERED), BACKEND_UP);
    CU_ASSERT_EQUAL(after(&backend, CHECK_UNANSWERED), BACKEND_DOWN);
}

TEST(test_backend_that_fell_silent_is_held_for_two_seconds_once) {
    checked backend = {0};
    after(&backend, CHECK_PASSED);
    CU_ASSERT_EQUAL(after(&backend, CHECK_TIMED_OUT), BACKEND_UP);
    CU_ASSERT_EQUAL(after(&backend, CHECK_TIMED_OUT), BACKEND_DOWN);
    CU_ASSERT_EQUAL(after(&backend, CHECK_UNANSWERED), BACKEND_DOWN);
    CU_ASSERT_EQUAL(intervals_damped(&backend), 2);
    after(&backend, CHECK_DRAINING);
    CU_ASSERT_EQUAL(intervals_damped(&backend), 0);
}

TEST(test_each_further_fall_doubles_the_damping_up_to_a_bound) {
    checked backend = {0};
    after(&backend, CHECK_PASSED);
    const unsigned expected[] = {0, 2, 4, 8, 16, 16};
    for (size_t i = 0; i < COUNT_OF(expected); i++) {
        CU_ASSERT_EQUAL(after(&backend, CHECK_FAILED), BACKEND_DOWN);
        CU_ASSERT_EQUAL(intervals_damped(&backend), expected[i]);
    }
}

TEST(test_a_long_steady_spell_clears_the_record) {
    const check_result spells[] = {CHECK_PASSED, CHECK_FAILED};
    for (size_t i = 0; i < COUNT_OF(spells); i++) {
        checked backend = {.health = {.state = BACKEND_UP, .falls = 4}};
        for (int interval = 0; interval < 25; interval++)
            after(&backend, spells[i]);
        after(&backend, CHECK_FAILED);
        CU_ASSERT_EQUAL(intervals_damped(&backend), 0);
    }
}

TEST(test_restarts_that_drain_first_are_never_damped) {
    checked backend = {0};
    for (int restart = 0; restart < 5; restart++) {
        CU_ASSERT_EQUAL(after(&backend, CHECK_PASSED), BACKEND_UP);
        CU_ASSERT_EQUAL(after(&backend, CHECK_DRAINING), BACKEND_DRAINING);
        CU_ASSERT_EQUAL(after(&backend, CHECK_UNANSWERED), BACKEND_DOWN);
    }
}
