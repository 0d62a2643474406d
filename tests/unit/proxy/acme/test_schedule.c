#include "proxy/acme/schedule.h"
#include "tests/unit/unit.h"

#define DAY_MS ((uint64_t)24 * 3600 * 1000)

static const acme_lifetime ninety_days = {10 * DAY_MS, 100 * DAY_MS, 10 * DAY_MS, 0};
static const acme_lifetime none;

TEST(test_renewal_is_at_two_thirds_unless_the_authority_suggests_a_time) {
    CU_ASSERT(acme_renewal_time(&none, 0, 5000) == 0);
    CU_ASSERT(acme_renewal_time(&ninety_days, 0, 5000) == 70 * DAY_MS);
    CU_ASSERT(acme_renewal_time(&ninety_days, 11 * DAY_MS, 5000) == 11 * DAY_MS);
    CU_ASSERT(acme_renewal_time(&ninety_days, 200 * DAY_MS, 5000) < 96 * DAY_MS);
}

TEST(test_certificates_that_are_always_due_are_renewed_ever_more_slowly) {
    acme_lifetime lifetime = ninety_days;
    CU_ASSERT(acme_renewal_is_early(&lifetime, 11 * DAY_MS));
    CU_ASSERT(!acme_renewal_is_early(&lifetime, 70 * DAY_MS));
    lifetime.early_renewals = 3;
    CU_ASSERT(acme_renewal_time(&lifetime, 1, 5000) == 10 * DAY_MS + 80000);
    lifetime.early_renewals = UINT64_MAX;
    CU_ASSERT(acme_renewal_time(&lifetime, 1, 5000) == 11 * DAY_MS);
}

TEST(test_back_off_grows_to_a_limit_that_only_retry_after_exceeds) {
    CU_ASSERT(acme_backoff_ms(&(acme_setback){3, true, 0}, &none, 5000, 0) == 20000);
    CU_ASSERT(acme_backoff_ms(&(acme_setback){3, false, 0}, &none, 5000, 0) == 80000);
    CU_ASSERT(acme_backoff_ms(&(acme_setback){999, false, 0}, &none, 5000, 0) == 3600000);
    acme_lifetime minute = {1000, 61000, 1000, 0};
    CU_ASSERT(acme_backoff_ms(&(acme_setback){9, false, 0}, &minute, 5000, 0) == 3000);
    CU_ASSERT(acme_backoff_ms(&(acme_setback){1, false, DAY_MS}, &minute, 5000, 0) == DAY_MS);
}

static uint64_t ari_pause_ms(uint64_t failures, bool is_outage, uint64_t retry_after_ms) {
    return acme_ari_pause_ms(&(acme_setback){failures, is_outage, retry_after_ms}, &ninety_days,
                             5000);
}

TEST(test_ari_is_asked_again_soon_only_after_an_outage) {
    CU_ASSERT(ari_pause_ms(0, false, 0) == DAY_MS / 4 && ari_pause_ms(1, false, 0) == DAY_MS / 4);
    CU_ASSERT(ari_pause_ms(1, true, 0) == 5000 && ari_pause_ms(2, true, 0) == 20000);
    CU_ASSERT(ari_pause_ms(99, true, 0) == DAY_MS / 4);
    CU_ASSERT(ari_pause_ms(0, false, 1) == 5000 && ari_pause_ms(1, true, 7 * DAY_MS) == DAY_MS);
}

TEST(test_retry_after_is_seconds_or_a_date) {
    CU_ASSERT(acme_parse_retry_after(SPAN("120"), 0) == 120000);
    CU_ASSERT(acme_parse_retry_after(SPAN("Thu, 01 Jan 1970 00:01:00 GMT"), 20000) == 40000);
    CU_ASSERT(acme_parse_retry_after(SPAN("Thu, 01 Jan 1970 00:01:00 GMT"), 90000) == 0);
    CU_ASSERT(acme_parse_retry_after(SPAN("18446744073709551615"), 0) == 7 * DAY_MS);
    CU_ASSERT(acme_parse_retry_after(SPAN("soon"), 0) == 0);
}

TEST(test_times_have_a_zone_and_may_have_a_fraction) {
    uint64_t time_ms = 0;
    CU_ASSERT(acme_parse_time("1970-01-02T00:00:00Z", &time_ms) && time_ms == DAY_MS);
    CU_ASSERT(acme_parse_time("1970-01-02T01:30:00.25+01:30", &time_ms) && time_ms == DAY_MS);
    CU_ASSERT(!acme_parse_time("1970-01-02T00:00:00", &time_ms));
    CU_ASSERT(!acme_parse_time("", &time_ms));
}

TEST(test_members_have_distinct_ranks_and_each_comes_first_in_some_round) {
    const uint64_t members[] = {7, 8, 9};
    unsigned firsts = 0;
    for (uint64_t round = 0; round < 32; round++) {
        unsigned ranks = 0;
        for (size_t i = 0; i < COUNT_OF(members); i++) {
            size_t rank = acme_rank(SPAN("work"), round, members[i], members, COUNT_OF(members));
            ranks |= 1U << rank;
            firsts |= (unsigned)(rank == 0) << i;
        }
        CU_ASSERT(ranks == 7);
    }
    CU_ASSERT(firsts == 7);
}
