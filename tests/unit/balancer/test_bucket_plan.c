#include "balancer/bucket_plan.h"
#include "base/core/random.h"
#include "tests/unit/balancer/simulated_farm.h"
#include "tests/unit/unit.h"

#include <stdlib.h>

enum { A = 1, B, C, D, MOST_BACKENDS = 12 };

static const double idle = 0.1, busy = 0.8, overloaded = 0.95;

static void start_equal(bucket_plan *plan, size_t count) {
    plan_entry entries[BACKEND_LIMIT];
    for (size_t i = 0; i < count; i++)
        entries[i] = (plan_entry){i + 1, 1};
    bucket_plan_start(plan, entries, count);
}

static unsigned owned_by(const bucket_plan *plan, backend_id id) {
    unsigned count = 0;
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        count += plan->owners[bucket] == id;
    return count;
}

static unsigned step_at(bucket_plan *plan, backend_id id, double load) {
    bucket_plan_report(plan, id, load);
    bucket_plan_step(plan, id);
    return owned_by(plan, id);
}

static unsigned moved_between(const bucket_plan *before, const bucket_plan *after) {
    unsigned moved = 0;
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        moved += before->owners[bucket] != after->owners[bucket];
    return moved;
}

static void step_all(bucket_plan *plan, unsigned intervals, double load) {
    for (size_t i = 0; i < plan->count; i++)
        bucket_plan_report(plan, plan->members[i].id, load);
    for (unsigned interval = 0; interval < intervals; interval++)
        for (size_t i = 0; i < plan->count; i++)
            bucket_plan_step(plan, plan->members[i].id);
}

TEST(test_backends_that_start_together_get_weighted_shares_at_once) {
    bucket_plan plan;
    bucket_plan_start(&plan, (plan_entry[]){{A, 1}, {B, 2}, {C, 5}}, 3);
    CU_ASSERT(owned_by(&plan, A) == 32 && owned_by(&plan, B) == 64 && owned_by(&plan, C) == 160);
}

TEST(test_every_backend_has_a_bucket_whatever_the_weights) {
    bucket_plan plan;
    bucket_plan_start(&plan, (plan_entry[]){{A, 1}, {B, 65535}}, 2);
    CU_ASSERT_EQUAL(owned_by(&plan, A), 1);
    start_equal(&plan, BACKEND_LIMIT - 1);
    bucket_plan_join(&plan, (plan_entry){BACKEND_LIMIT, 1000});
    for (backend_id id = 1; id <= BACKEND_LIMIT; id++)
        CU_ASSERT_EQUAL(owned_by(&plan, id), 1);
}

TEST(test_joiner_gains_half_of_what_is_left) {
    bucket_plan plan;
    start_equal(&plan, 1);
    bucket_plan_join(&plan, (plan_entry){B, 1});
    CU_ASSERT_EQUAL(owned_by(&plan, B), 64);
    const unsigned expected[] = {96, 112, 120, 124, 126, 127, 128, 128};
    for (size_t i = 0; i < COUNT_OF(expected); i++)
        CU_ASSERT_EQUAL(step_at(&plan, B, idle), expected[i]);
}

TEST(test_overloaded_joiner_sheds_half_then_searches_by_halves_then_tracks) {
    bucket_plan plan;
    start_equal(&plan, 1);
    bucket_plan_join(&plan, (plan_entry){B, 1});
    const struct {
        double load;
        unsigned held;
    } steps[] = {{busy, 96},       {overloaded, 48}, {busy, 72}, {overloaded, 60},
                 {overloaded, 54}, {idle, 57},       {busy, 58}, {busy, 58},
                 {0.9, 58},        {0.7, 58},        {idle, 59}, {overloaded, 58}};
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        CU_ASSERT_EQUAL(step_at(&plan, B, steps[i].load), steps[i].held);
}

TEST(test_backends_that_join_in_one_interval_each_get_half_a_share) {
    bucket_plan plan;
    start_equal(&plan, 1);
    for (backend_id id = B; id <= D; id++)
        bucket_plan_join(&plan, (plan_entry){id, 1});
    for (backend_id id = B; id <= D; id++)
        CU_ASSERT_EQUAL(owned_by(&plan, id), 32);
}

TEST(test_share_is_given_at_once_where_the_others_are_at_their_limit) {
    bucket_plan plan;
    start_equal(&plan, 1);
    bucket_plan_report(&plan, A, overloaded);
    bucket_plan_join(&plan, (plan_entry){B, 1});
    CU_ASSERT_EQUAL(owned_by(&plan, B), 128);

    start_equal(&plan, 1);
    bucket_plan_join(&plan, (plan_entry){B, 1});
    bucket_plan_report(&plan, A, overloaded);
    CU_ASSERT_EQUAL(step_at(&plan, B, idle), 128);
}

TEST(test_nothing_moves_while_everybody_is_overloaded) {
    bucket_plan plan;
    start_equal(&plan, 3);
    bucket_plan before = plan;
    step_all(&plan, 5, overloaded);
    CU_ASSERT_EQUAL(moved_between(&before, &plan), 0);
}

TEST(test_leaver_s_buckets_spare_the_overloaded_and_the_ramping) {
    bucket_plan plan;
    start_equal(&plan, 3);
    bucket_plan_join(&plan, (plan_entry){D, 1});
    bucket_plan_report(&plan, B, overloaded);
    unsigned hot = owned_by(&plan, B);
    bucket_plan_leave(&plan, A);
    CU_ASSERT(owned_by(&plan, B) == hot && owned_by(&plan, D) == 32);
}

TEST(test_new_weights_apply_at_once_but_a_ramp_goes_on) {
    bucket_plan plan;
    start_equal(&plan, 2);
    bucket_plan_reweigh(&plan, (plan_entry[]){{A, 3}}, 1);
    CU_ASSERT_EQUAL(owned_by(&plan, A), 192);

    start_equal(&plan, 1);
    bucket_plan_join(&plan, (plan_entry){B, 1});
    bucket_plan_reweigh(&plan, (plan_entry[]){{B, 3}}, 1);
    CU_ASSERT_EQUAL(owned_by(&plan, B), 64);
    CU_ASSERT_EQUAL(step_at(&plan, B, idle), 128);
}

TEST(test_two_balancers_agree_whatever_the_order_of_their_lists) {
    bucket_plan one, other;
    bucket_plan_start(&one, (plan_entry[]){{A, 1}, {B, 2}, {C, 1}}, 3);
    bucket_plan_start(&other, (plan_entry[]){{C, 1}, {A, 1}, {B, 2}}, 3);
    CU_ASSERT_EQUAL(moved_between(&one, &other), 0);
}

TEST(test_recovered_backend_gets_back_the_buckets_that_it_had) {
    for (backend_id count = 2; count <= MOST_BACKENDS; count++) {
        bucket_plan plan;
        start_equal(&plan, count);
        bucket_plan before = plan;
        bucket_plan_leave(&plan, B);
        CU_ASSERT_EQUAL(moved_between(&before, &plan), owned_by(&before, B));
        bucket_plan_join(&plan, (plan_entry){B, 1});
        step_all(&plan, 10, idle);
        CU_ASSERT_EQUAL(moved_between(&before, &plan), 0);
    }
}

static void random_event(bucket_plan *plan, random_sequence *chance) {
    const double loads[] = {idle, idle, busy, overloaded};
    plan_entry entry = {1 + random_below(chance, MOST_BACKENDS),
                        1 + (unsigned)random_below(chance, 9)};
    bucket_plan before = *plan;
    if (!bucket_plan_find(plan, entry.id)) {
        bucket_plan_join(plan, entry);
    } else if (random_chance(chance, 0.05)) {
        bucket_plan_reweigh(plan, &entry, 1);
        return;
    } else if (random_chance(chance, 0.2)) {
        bucket_plan_leave(plan, entry.id);
    } else {
        step_at(plan, entry.id, loads[random_below(chance, COUNT_OF(loads))]);
    }
    /* No bucket moves but to or from the backend concerned, and none moves both ways. */
    int change = (int)owned_by(plan, entry.id) - (int)owned_by(&before, entry.id);
    REQUIRE(moved_between(&before, plan) == (unsigned)abs(change));
}

static void check_invariants(const bucket_plan *before, const bucket_plan *plan) {
    unsigned owned = 0, shares = 0, gained = 0;
    for (size_t i = 0; i < plan->count; i++) {
        const plan_member *member = &plan->members[i];
        REQUIRE(member->held == owned_by(plan, member->id));
        owned += member->held;
        shares += member->share;
        gained += member->held - MIN(member->held, owned_by(before, member->id));
    }
    REQUIRE(plan->count == 0 || (owned == BUCKET_COUNT && shares == BUCKET_COUNT));
    REQUIRE(plan->count == 0 || moved_between(before, plan) == gained);
}

TEST(test_any_history_keeps_live_owners_moves_the_least_and_ends_in_full_shares) {
    for (uint64_t seed = 1; seed <= 15; seed++) {
        random_sequence chance = {seed};
        bucket_plan plan = {0};
        for (int event = 0; event < 200; event++) {
            bucket_plan before = plan;
            random_event(&plan, &chance);
            check_invariants(&before, &plan);
        }
        step_all(&plan, 100, idle);
        for (size_t i = 0; i < plan.count; i++)
            CU_ASSERT(plan.members[i].is_whole && plan.members[i].held == plan.members[i].share);
    }
}

TEST(test_ramp_ends_whatever_the_loads) {
    random_sequence chance = {7};
    for (int trial = 0; trial < 200; trial++) {
        bucket_plan plan;
        start_equal(&plan, 1);
        bucket_plan_join(&plan, (plan_entry){B, 1 + (unsigned)random_below(&chance, 300)});
        unsigned calm_steps = (unsigned)random_below(&chance, 8);
        for (unsigned step = 0; step < 16; step++) /* eight halvings up, and eight searching */
            step_at(&plan, B,
                    step >= calm_steps && random_chance(&chance, 0.5) ? overloaded : busy);
        CU_ASSERT_EQUAL(bucket_plan_find(&plan, B)->slope.phase, RAMP_TRACKING);
    }
}

TEST(test_small_joiner_settles_near_what_it_can_carry_with_little_overload) {
    for (uint64_t seed = 1; seed <= 5; seed++) {
        farm_outcome ramped = farm_simulate(FARM_SLOW_START, seed);
        farm_outcome at_once = farm_simulate(FARM_AT_ONCE_THEN_TRACKING, seed);
        CU_ASSERT(ramped.final_load > 0.7 && ramped.final_load < 0.9);
        CU_ASSERT(ramped.overloaded_intervals * 4 < at_once.overloaded_intervals);
    }
}
