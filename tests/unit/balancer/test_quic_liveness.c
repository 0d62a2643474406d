#include "balancer/quic_liveness.h"

#include "tests/unit/unit.h"

/* How long a silent proxy lasts if every connect ends this way; 0 for over a minute. */
static uint64_t lifetime_ms(bool was_accepting, connect_outcome outcome) {
    quic_liveness state = {.was_accepting = was_accepting};
    for (; state.missed < 600; state.missed++)
        if (quic_liveness_should_connect(&state) && quic_liveness_is_dead(&state, outcome))
            return state.missed * QUIC_GREETING_PERIOD_MS;
    return 0;
}

TEST(test_silent_proxy_that_takes_connects_is_never_dead) {
    CU_ASSERT_EQUAL(lifetime_ms(true, CONNECT_SUCCEEDED), 0);
}

TEST(test_refused_connect_shows_a_death_at_once_unless_the_proxy_was_finishing) {
    CU_ASSERT_EQUAL(lifetime_ms(true, CONNECT_REFUSED), 200);
    CU_ASSERT_EQUAL(lifetime_ms(false, CONNECT_REFUSED), 1000);
}

TEST(test_unreachable_host_is_dead_after_five_seconds) {
    CU_ASSERT_EQUAL(lifetime_ms(true, CONNECT_UNANSWERED), 5000);
}
