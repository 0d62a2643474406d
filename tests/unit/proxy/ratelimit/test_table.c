#include "proxy/ratelimit/table.h"

#include "base/core/random.h"
#include "tests/unit/unit.h"

static const rate_terms each_minute = {60 * NS_PER_S, 0};

static bool admits(rate_table *table, rate_key key, const rate_terms *terms, int64_t now_ns) {
    return rate_table_take(table, key, terms, now_ns).wait_ns == 0;
}

TEST(test_one_proxy_admits_exactly_one_more_than_the_burst_at_once) {
    const rate_terms terms = {NS_PER_MS, 5 * NS_PER_MS};
    rate_table *table = rate_table_create(0, 1);
    for (int64_t now_ns = 0; now_ns < 100 * NS_PER_MS; now_ns += 10 * NS_PER_MS) {
        for (size_t i = 0; i < 6; i++)
            CU_ASSERT(admits(table, 8, &terms, now_ns));
        int64_t wait_ns = rate_table_take(table, 8, &terms, now_ns).wait_ns;
        CU_ASSERT(wait_ns == NS_PER_MS && !admits(table, 8, &terms, now_ns + wait_ns - 1));
        CU_ASSERT(admits(table, 8, &terms, now_ns + wait_ns));
    }
    rate_table_destroy(table);
}

static size_t admitted_at_once(rate_table *table, const rate_terms *terms, int64_t now_ns) {
    size_t count = 0;
    while (admits(table, 8, terms, now_ns))
        count++;
    return count;
}

TEST(test_saved_time_is_bounded_and_is_lost_by_a_pause_or_a_refusal) {
    const rate_terms terms = {10 * NS_PER_MS, 0};
    for (int64_t pause_ns = 0; pause_ns <= NS_PER_S; pause_ns += NS_PER_S) {
        rate_table *table = rate_table_create(0, 1);
        int64_t now_ns = 0;
        for (; now_ns < 10 * NS_PER_S; now_ns += 2 * terms.interval_ns)
            CU_ASSERT(admits(table, 8, &terms, now_ns));
        now_ns += pause_ns;
        CU_ASSERT(admitted_at_once(table, &terms, now_ns) == (pause_ns > 0 ? 1 : 26));
        CU_ASSERT(admitted_at_once(table, &terms, now_ns + 200 * NS_PER_MS) == 1);
        rate_table_destroy(table);
    }
}

TEST(test_flood_of_new_keys_frees_nobody_who_was_refused_here_or_elsewhere) {
    const rate_terms each_hour = {3600 * NS_PER_S, 0};
    rate_table *table = rate_table_create(16 * KIB, 1);
    CU_ASSERT(admits(table, 8, &each_minute, 0) && !admits(table, 8, &each_minute, 0));
    rate_table_charge(table, 16, &(rate_charge){each_minute.interval_ns, 1, .is_over = true}, 0);

    random_sequence random = {1};
    size_t admitted = 0;
    for (int64_t i = 0; i < 50000; i++) {
        rate_key key = random_next(&random);
        admitted += admits(table, key, &each_hour, i);
        if (i > 25000) /* these go over their limit too, until there is no room for more */
            rate_table_take(table, key, &each_hour, i);
    }
    CU_ASSERT(admitted == 50000);
    CU_ASSERT(!admits(table, 8, &each_minute, NS_PER_S) &&
              !admits(table, 16, &each_minute, NS_PER_S));
    CU_ASSERT(admits(table, 8, &each_minute, 61 * NS_PER_S));
    rate_table_destroy(table);
}

TEST(test_table_that_is_seven_tenths_full_forgets_next_to_nothing) {
    enum { KEYS = 30000 };
    rate_table *table = rate_table_create(MIB, 1);
    size_t admitted = 0;
    for (size_t round = 0; round < 2; round++) {
        random_sequence random = {1};
        for (size_t i = 0; i < KEYS; i++)
            admitted += admits(table, random_next(&random), &each_minute, 0);
    }
    CU_ASSERT(admitted >= KEYS && admitted < KEYS + KEYS / 1000);
    rate_table_destroy(table);
}

TEST(test_debt_is_bounded) {
    const rate_terms terms = {NS_PER_MS, 0};
    rate_table *table = rate_table_create(0, 1);
    rate_table_charge(table, 8, &(rate_charge){.cost_ns = 3600 * NS_PER_S, .count = 127}, 0);
    CU_ASSERT(rate_table_take(table, 8, &terms, 0).wait_ns == 60 * NS_PER_S);
    CU_ASSERT(admits(table, 8, &terms, 60 * NS_PER_S));
    rate_table_destroy(table);
}
