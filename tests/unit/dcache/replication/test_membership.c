#include "tests/unit/dcache/replication/stage.h"
#include "tests/unit/unit.h"

static const member *only_member(const stage *set, size_t node) {
    member_list members = communicator_members(stage_net(set, node));
    REQUIRE(members.count == 1);
    return members.items[0];
}

static uint64_t refusals(const stage *set, size_t node, refusal reason) {
    return communicator_measure(stage_net(set, node)).refusals[reason];
}

TEST(test_silent_member_is_suspect_then_dead_then_alive_again) {
    stage set;
    stage_open(&set, 0, 2, false);
    stage_cut_off(&set, 1, true);
    world_run_for(set.farm, 700 * MS);
    CU_ASSERT(only_member(&set, 0)->state == MEMBER_ALIVE);
    world_run_for(set.farm, 500 * MS);
    CU_ASSERT(only_member(&set, 0)->state == MEMBER_SUSPECT);
    world_run_for(set.farm, 2 * SECOND);
    CU_ASSERT(only_member(&set, 0)->state == MEMBER_DEAD);
    stage_cut_off(&set, 1, false);
    world_run_for(set.farm, 500 * MS);
    CU_ASSERT(world_is_formed(set.farm));
    world_destroy(set.farm);
}

TEST(test_member_that_leaves_is_dead_at_once_and_its_successor_replaces_it) {
    stage set;
    stage_open(&set, 0, 2, true);
    uint64_t first_id = only_member(&set, 0)->id;
    node_stop(&set.nodes[1], true);
    world_run_for(set.farm, MS);
    CU_ASSERT(only_member(&set, 0)->state == MEMBER_DEAD);
    node_start(&set.nodes[1]);
    world_run_for(set.farm, 200 * MS);
    CU_ASSERT(world_is_formed(set.farm) && only_member(&set, 0)->id != first_id);
    world_destroy(set.farm);
}

TEST(test_loss_alone_kills_nobody) {
    stage set;
    stage_open(&set, 1, 3, true);
    set.farm->conditions.loss = 0.2;
    for (size_t i = 0; i < 600; i++) {
        world_run_for(set.farm, 100 * MS);
        REQUIRE(world_is_formed(set.farm));
    }
    world_destroy(set.farm);
}

TEST(test_members_that_each_know_one_other_all_meet) {
    stage set;
    stage_create(&set, 0, 12, false);
    for (size_t i = 1; i < 12; i++)
        set.nodes[i].seeds[0] = i - 1;
    stage_start(&set);
    CU_ASSERT(set.farm->now_us < 2 * SECOND);
    world_destroy(set.farm);
}

static uint64_t datagrams_for_write(stage *set, uint32_t number) {
    uint64_t before = set->farm->datagrams_sent;
    stage_write(set, 1, TABLE_SESSIONS, number, 150);
    CU_ASSERT(stage_await(set) == TIER_DONE && stage_ttl_ms(set, 2, TABLE_SESSIONS, number) > 0);
    return set->farm->datagrams_sent - before;
}

TEST(test_deaf_member_is_served_by_unicast_until_it_hears_again) {
    stage set;
    stage_open(&set, 1, 2, true);
    set.nodes[2].drops_multicast = true;
    world_run_for(set.farm, 3 * SECOND);
    CU_ASSERT(world_is_formed(set.farm) && datagrams_for_write(&set, 1) == 3);
    set.nodes[2].drops_multicast = false;
    world_run_for(set.farm, SECOND);
    CU_ASSERT(datagrams_for_write(&set, 2) == 2 && refusals(&set, 2, REFUSAL_REPLAYED) == 0);
    world_destroy(set.farm);
}

TEST(test_key_changes_node_by_node_with_nothing_refused) {
    stage set;
    stage_open(&set, 1, 2, true);
    farm_keys both = {{world_make_key(set.farm), set.nodes[0].keys.items[0]}, 2};
    for (uint32_t step = 0; step < 6; step++) {
        both.count = step < 3 ? 2 : 1;
        communicator_set_keys(stage_net(&set, step % 3), &both);
        node_wake(&set.nodes[step % 3]);
        world_run_for(set.farm, 10 * MS);
        CU_ASSERT(datagrams_for_write(&set, step) == 2);
    }
    for (size_t node = 0; node < 3; node++)
        CU_ASSERT(refusals(&set, node, REFUSAL_WRONG_KEY) == 0);
    world_destroy(set.farm);
}

TEST(test_duplicates_are_counted_as_replays) {
    stage set;
    stage_open(&set, 0, 2, false);
    CU_ASSERT(refusals(&set, 1, REFUSAL_REPLAYED) == 0);
    set.farm->conditions.duplication = 0.5;
    world_run_for(set.farm, 5 * SECOND);
    CU_ASSERT(refusals(&set, 1, REFUSAL_REPLAYED) > 0);
    world_destroy(set.farm);
}

TEST(test_sender_that_cannot_hear_us_is_never_admitted) {
    stage set;
    stage_create(&set, 0, 2, true);
    set.farm->cut[0][1] = true;
    node_start(&set.nodes[0]);
    node_start(&set.nodes[1]);
    stage_write(&set, 1, TABLE_SESSIONS, 1, 150);
    world_run_for(set.farm, 3 * SECOND);
    CU_ASSERT(communicator_members(stage_net(&set, 0)).count == 0 && stage_count(&set, 0) == 0);
    CU_ASSERT(refusals(&set, 0, REFUSAL_UNCONFIRMED) > 0 && stage_status(&set, 0).ready);
    world_destroy(set.farm);
}
