#include "dcache/redis/master_choice.h"
#include "tests/unit/unit.h"

/* `words` has a master's letter and an epoch's digit for each of three Sentinels that answers. */
static redis_master_verdict hear(redis_master_choice *choice, const char *words) {
    redis_master_report reports[3];
    size_t count = strlen(words) / 2;
    for (size_t i = 0; i < count; i++)
        reports[i] = (redis_master_report){.master.name = {{words[2 * i]}, 6379},
                                           .epoch = (uint64_t)(words[2 * i + 1] - '0')};
    return redis_master_choose(choice, reports, count, 3);
}

static char master_of(const redis_master_choice *choice) {
    return choice->chosen.master.name.host[0];
}

TEST(test_one_sentinel_with_a_later_epoch_outweighs_the_rest) {
    redis_master_choice choice = {0};
    CU_ASSERT_EQUAL(hear(&choice, ""), MASTER_UNCONFIRMED);
    CU_ASSERT_EQUAL(hear(&choice, "a0"), MASTER_CHANGED);
    CU_ASSERT_EQUAL(hear(&choice, "a0a0a0"), MASTER_KEPT);
    CU_ASSERT_EQUAL(hear(&choice, "a0b1a0"), MASTER_CHANGED);
    CU_ASSERT_EQUAL(hear(&choice, "a0b1a0"), MASTER_KEPT);
    CU_ASSERT_EQUAL(master_of(&choice), 'b');
}

TEST(test_sentinel_that_missed_a_failover_does_not_lead_back) {
    redis_master_choice choice = {0};
    CU_ASSERT_EQUAL(hear(&choice, "a1b2"), MASTER_CHANGED);
    CU_ASSERT_EQUAL(hear(&choice, "a1"), MASTER_UNCONFIRMED);
    CU_ASSERT_EQUAL(hear(&choice, "b0"), MASTER_KEPT);
    CU_ASSERT_EQUAL(hear(&choice, "a1"), MASTER_UNCONFIRMED);
    CU_ASSERT_EQUAL(master_of(&choice), 'b');
}

TEST(test_majority_that_was_set_up_afresh_is_followed) {
    redis_master_choice choice = {0};
    CU_ASSERT_EQUAL(hear(&choice, "b7b7b7"), MASTER_CHANGED);
    CU_ASSERT_EQUAL(hear(&choice, "c0c0"), MASTER_CHANGED);
    CU_ASSERT_EQUAL(hear(&choice, "d1"), MASTER_CHANGED);
    CU_ASSERT_EQUAL(master_of(&choice), 'd');
}

TEST(test_sentinels_that_differ_within_one_epoch_do_not_make_the_choice_swing) {
    redis_master_choice choice = {0};
    CU_ASSERT_EQUAL(hear(&choice, "a0"), MASTER_CHANGED);
    CU_ASSERT_EQUAL(hear(&choice, "b0a0"), MASTER_KEPT);
    CU_ASSERT_EQUAL(hear(&choice, "a0b0b0"), MASTER_CHANGED);
    CU_ASSERT_EQUAL(hear(&choice, "a0b0"), MASTER_KEPT);
}
