#include "tests/unit/dcache/replication/stage.h"
#include "tests/unit/unit.h"

enum { SESSIONS = TABLE_SESSIONS, STATE = TABLE_FIRST_STATE };

TEST(test_joiner_has_everything_when_it_is_ready_while_writes_go_on) {
    stage set;
    uint32_t count = 0;
    stage_open(&set, 1, 2, true);
    node_stop(&set.nodes[2], false);
    while (count < 5000)
        stage_write(&set, 1, SESSIONS, count++, 150);
    world_run_for(set.farm, 15 * SECOND);

    node_start(&set.nodes[2]);
    while (!stage_status(&set, 2).ready) {
        stage_write(&set, 1, SESSIONS, count++, 150);
        CU_ASSERT(stage_await(&set) == TIER_DONE && set.took_us < MS);
        REQUIRE(count < 20000);
    }
    CU_ASSERT(stage_count(&set, 2) >= 5000);
    world_run_for(set.farm, 100 * MS);
    CU_ASSERT(stage_count(&set, 2) == count);
    world_destroy(set.farm);
}

TEST(test_returning_repository_catches_up_before_it_is_ready) {
    stage set;
    stage_open(&set, 1, 2, false);
    node_stop(&set.nodes[0], false);
    stage_write(&set, 1, STATE, 1, 10);
    world_run_for(set.farm, 20 * SECOND);
    node_start(&set.nodes[0]); /* it joins through nobody but itself */
    for (size_t ms = 0; ms < 1000 && !stage_status(&set, 0).ready; ms++)
        world_run_for(set.farm, MS);
    CU_ASSERT(stage_status(&set, 0).ready && stage_ttl_ms(&set, 0, STATE, 1) > 0);
    world_destroy(set.farm);
}

TEST(test_last_write_of_a_dead_sender_spreads_from_the_one_who_heard_it) {
    stage set;
    stage_open(&set, 1, 3, true);
    set.farm->cut[1][0] = set.farm->cut[1][3] = true;
    stage_write(&set, 1, TABLE_REVOCATIONS, 1, 0);
    world_run_for(set.farm, MS);
    node_stop(&set.nodes[1], false);
    world_run_for(set.farm, 3500 * MS);
    CU_ASSERT(stage_ttl_ms(&set, 3, TABLE_REVOCATIONS, 1) > 0);
    world_destroy(set.farm);
}

TEST(test_digests_find_a_difference_that_nothing_announced) {
    stage set;
    stage_open(&set, 1, 1, false);
    record item = stage_write(&set, 0, SESSIONS, 1, 150);
    world_run_for(set.farm, MS);
    table_forget(set.nodes[1].running->host.table, item.key, item.version,
                 node_time(&set.nodes[1]).now_ms);
    CU_ASSERT(stage_count(&set, 1) == 0);
    world_run_for(set.farm, 16 * SECOND);
    CU_ASSERT(stage_count(&set, 1) == 1);
    world_destroy(set.farm);
}

TEST(test_partial_proxy_does_not_pull_what_it_has_evicted) {
    stage set;
    stage_create(&set, 1, 2, true);
    set.nodes[2].budget_bytes = 32 * KIB;
    stage_start(&set);
    for (uint32_t i = 0; i < 1000; i++)
        stage_write(&set, 1, i % 2 ? SESSIONS : STATE, i, 150);
    world_run_for(set.farm, SECOND);
    uint64_t evictions = table_measure(set.nodes[2].running->host.table).evictions;
    node_stop(&set.nodes[1], false);
    world_run_for(set.farm, 120 * SECOND);
    CU_ASSERT(evictions > 0 &&
              evictions == table_measure(set.nodes[2].running->host.table).evictions);
    world_destroy(set.farm);
}

TEST(test_node_that_cannot_sync_is_not_ready_and_says_why) {
    stage set;
    stage_open(&set, 1, 1, false);
    stage_write(&set, 0, STATE, 1, 10);
    node_stop(&set.nodes[1], false);
    world_run_for(set.farm, 15 * SECOND);
    set.farm->refuses_streams = true;
    node_start(&set.nodes[1]);
    world_run_for(set.farm, SECOND);
    CU_ASSERT(!stage_status(&set, 1).ready && stage_status(&set, 1).trouble);

    set.farm->refuses_streams = false;
    world_run_for(set.farm, 4 * SECOND);
    CU_ASSERT(stage_status(&set, 1).ready && !stage_status(&set, 1).trouble &&
              stage_count(&set, 1) == 1);
    world_destroy(set.farm);
}

TEST(test_late_write_does_not_bring_back_what_a_partial_proxy_has_evicted) {
    stage set;
    stage_create(&set, 1, 2, false);
    set.nodes[2].budget_bytes = 16 * KIB;
    stage_start(&set);
    set.farm->cut[1][2] = true;
    stage_write(&set, 1, STATE, 0, 10);
    world_run_for(set.farm, 5 * MS);
    for (uint32_t i = 0; i < 2000; i++) /* the first of these replaces it */
        stage_write(&set, 0, STATE, i, 150);
    world_run_for(set.farm, 200 * MS);
    REQUIRE(stage_ttl_ms(&set, 2, STATE, 0) == 0);

    set.farm->cut[1][2] = false;
    world_run_for(set.farm, SECOND);
    CU_ASSERT(stage_ttl_ms(&set, 2, STATE, 0) == 0);
    stage_look_up(&set, 2, STATE, 0);
    CU_ASSERT(stage_await(&set) == TIER_DONE && stage_ttl_ms(&set, 2, STATE, 0) > 0);
    world_destroy(set.farm);
}

static size_t merge_count;

static void count_merge(process *proc, const record *item) {
    (void)proc, (void)item;
    merge_count++;
}

/* As peers do that stand on Redis. */
TEST(test_peers_that_evict_state_do_not_pass_it_back_and_forth) {
    stage set;
    stage_create(&set, 0, 2, false);
    set.nodes[0].budget_bytes = set.nodes[1].budget_bytes = 16 * KIB;
    set.farm->uses_redis = true;
    stage_start(&set);
    for (uint32_t i = 0; i < 400; i++)
        stage_write(&set, i % 2, STATE, i, 150);
    world_run_for(set.farm, SECOND);
    merge_count = 0;
    set.farm->watch.merged = count_merge;
    world_run_for(set.farm, 30 * SECOND);
    CU_ASSERT(merge_count == 0);
    world_destroy(set.farm);
}

TEST(test_source_that_was_silent_when_a_member_died_is_asked_once_it_answers) {
    enum { NODES = 7 };
    stage set;
    stage_open(&set, 1, NODES - 1, false);
    stage_cut_off(&set, 0, true);
    set.farm->cut[0][1] = set.farm->cut[1][0] = false;
    world_run_for(set.farm, 1500 * MS);

    /* Only the repository gets the last write of node 1. */
    stage_cut_off(&set, 1, true);
    set.farm->cut[1][0] = false;
    stage_write(&set, 1, TABLE_REVOCATIONS, 1, 0);
    world_run_for(set.farm, MS);
    stage_cut_off(&set, 1, false);
    node_stop(&set.nodes[1], true);
    world_run_for(set.farm, 200 * MS);

    stage_cut_off(&set, 0, false);
    world_run_for(set.farm, 500 * MS);
    for (size_t node = 2; node < NODES; node++)
        CU_ASSERT(stage_count(&set, node) == 1);
    world_destroy(set.farm);
}

TEST(test_routine_sync_copies_no_sessions_because_writes_are_under_way) {
    enum { BURST = 1500 }; /* enough to reach nearly every slice */
    stage set;
    stage_open(&set, 1, 1, false);
    set.farm->conditions.delay_us = 5 * MS;
    while (list_is_empty(&set.farm->pipes))
        world_run_for(set.farm, MS);

    /* These reach the repository between its digests, but never in time for the next. */
    uint64_t before = set.farm->stream_bytes;
    for (uint32_t i = 0; i < 10 * BURST && !list_is_empty(&set.farm->pipes);) {
        do
            stage_write(&set, 1, SESSIONS, i, 0);
        while (++i % BURST != 0);
        world_run_for(set.farm, 20 * MS);
    }
    CU_ASSERT(set.farm->stream_bytes - before < 32 * KIB); /* three sets of digests */
    world_destroy(set.farm);
}

TEST(test_joiner_gets_what_its_source_had_repaired_just_after_their_sync) {
    stage set;
    stage_open(&set, 1, 2, false);
    node_stop(&set.nodes[2], true);
    world_run_for(set.farm, SECOND);
    set.farm->cut[1][0] = true;
    stage_write(&set, 1, STATE, 1, 10);
    world_run_for(set.farm, 1200 * MS);
    set.nodes[2].seeds[set.nodes[2].seed_count++] = 1;
    node_start(&set.nodes[2]);
    world_run_for(set.farm, 300 * MS);
    REQUIRE(stage_status(&set, 2).ready && stage_count(&set, 2) == 0);

    set.farm->cut[1][0] = false;
    world_run_for(set.farm, 2 * SECOND);
    CU_ASSERT(stage_count(&set, 2) == 1);
    world_destroy(set.farm);
}
