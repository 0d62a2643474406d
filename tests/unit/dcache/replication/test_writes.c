#include "tests/unit/dcache/replication/stage.h"
#include "tests/unit/unit.h"

#include <stdlib.h>

enum { SESSIONS = TABLE_SESSIONS, STATE = TABLE_FIRST_STATE };

TEST(test_write_is_acknowledged_in_one_round_trip_and_one_plus_r_datagrams) {
    stage set;
    stage_open(&set, 2, 4, true);
    uint64_t before = set.farm->datagrams_sent;
    stage_write(&set, 2, SESSIONS, 1, 150);
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.took_us < 3 * set.farm->conditions.delay_us);
    CU_ASSERT(set.farm->datagrams_sent - before == 3);
    for (size_t node = 0; node < 6; node++)
        CU_ASSERT(stage_ttl_ms(&set, node, SESSIONS, 1) > 0);
    world_destroy(set.farm);
}

TEST(test_peers_acknowledge_a_largest_record_through_loss) {
    stage set;
    stage_open(&set, 0, 3, false);
    set.farm->conditions.loss = 0.2;
    stage_write(&set, 0, STATE, 1, RECORD_VALUE_MAX);
    CU_ASSERT(stage_await(&set) == TIER_DONE);
    CU_ASSERT(stage_ttl_ms(&set, 1, STATE, 1) > 0 && stage_ttl_ms(&set, 2, STATE, 1) > 0);
    world_destroy(set.farm);
}

TEST(test_killed_repository_delays_writes_only_for_a_moment) {
    stage set;
    stage_open(&set, 2, 2, true);
    node_stop(&set.nodes[0], false);
    stage_write(&set, 2, SESSIONS, 1, 150);
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.took_us < 120 * MS);
    stage_write(&set, 2, SESSIONS, 2, 150);
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.took_us < MS);
    world_destroy(set.farm);
}

TEST(test_with_no_repository_alive_sessions_do_not_wait_and_state_is_not_confirmed) {
    stage set;
    stage_open(&set, 1, 2, false);
    node_stop(&set.nodes[0], false);
    stage_write(&set, 1, STATE, 1, 10);
    CU_ASSERT(stage_await(&set) == TIER_UNAVAILABLE);
    CU_ASSERT_FALSE(stage_status(&set, 1).acknowledges);

    node_stop(&set.nodes[2], false); /* its successor has never met a repository */
    node_start(&set.nodes[2]);
    world_run_for(set.farm, 2 * SECOND);
    stage_write(&set, 2, STATE, 2, 10);
    CU_ASSERT(stage_await(&set) == TIER_UNAVAILABLE && set.took_us < MS);
    world_run_for(set.farm, MS);
    CU_ASSERT(stage_ttl_ms(&set, 1, STATE, 2) > 0);
    world_destroy(set.farm);
}

TEST(test_lone_node_confirms_only_if_it_was_told_of_no_others) {
    for (size_t seed = 0; seed < 2; seed++) {
        stage set;
        stage_create(&set, 0, 2, false);
        set.nodes[0].seeds[0] = seed;
        node_start(&set.nodes[0]);
        world_run_for(set.farm, SECOND);
        CU_ASSERT(stage_status(&set, 0).ready);
        stage_write(&set, 0, STATE, 1, 10);
        CU_ASSERT(stage_await(&set) == (seed == 0 ? TIER_DONE : TIER_UNAVAILABLE));
        world_destroy(set.farm);
    }
}

TEST(test_state_waits_for_the_disk_and_sessions_do_not) {
    stage set;
    stage_open(&set, 1, 1, true);
    tier_host *repository = &set.nodes[0].running->host;
    repository->merged_mark = 1;
    stage_write(&set, 1, STATE, 1, 10);
    world_run_for(set.farm, 2 * SECOND);
    CU_ASSERT_FALSE(set.is_answered);
    stage_write(&set, 1, SESSIONS, 1, 150);
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.took_us < MS && set.done_count == 1);

    repository->saved_mark = 1;
    node_wake(&set.nodes[0]);
    world_run_for(set.farm, MS);
    CU_ASSERT(set.done_count == 2);
    world_destroy(set.farm);
}

TEST(test_full_repository_refuses_exactly_what_it_does_not_keep) {
    stage set;
    stage_create(&set, 1, 1, false);
    set.nodes[0].budget_bytes = 16 * KIB;
    stage_start(&set);
    for (uint32_t i = 0; i < 150; i++)
        stage_write(&set, 1, STATE, i, 100);
    CU_ASSERT(stage_await(&set) == TIER_FULL);
    CU_ASSERT(set.done_count > 0 && set.done_count == stage_count(&set, 0));
    world_run_for(set.farm, SECOND);
    CU_ASSERT(stage_status(&set, 1).state_room_bytes == 0);
    world_destroy(set.farm);
}

TEST(test_nearly_full_repository_reports_its_room_with_each_write) {
    stage set;
    stage_create(&set, 1, 2, false);
    set.nodes[0].budget_bytes = 16 * KIB;
    stage_start(&set);
    size_t room_bytes = stage_status(&set, 2).state_room_bytes;
    for (int round = 0; round < 4; round++) {
        size_t size = round % 2 ? 10 : 10000;
        record written = stage_write(&set, 1, STATE, 0, size);
        CU_ASSERT(stage_await(&set) == TIER_DONE);
        world_run_for(set.farm, MS);
        CU_ASSERT_EQUAL(stage_status(&set, 2).state_room_bytes,
                        room_bytes - table_record_cost(written.key.size, size));
    }
    world_destroy(set.farm);
}

static uint64_t time_10000_writes(size_t paused_node) {
    stage set;
    stage_open(&set, 2, 3, true);
    set.farm->conditions.loss = 0.05;
    if (paused_node < 5)
        node_set_paused(&set.nodes[paused_node], true);
    for (uint32_t i = 0; i < 10000; i++)
        stage_write(&set, 2, SESSIONS, i, 150);
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.done_count == 10000);
    if (paused_node < 5)
        node_set_paused(&set.nodes[paused_node], false);
    world_run_for(set.farm, 3 * SECOND);
    for (size_t node = 0; node < 5; node++)
        CU_ASSERT(stage_count(&set, node) == 10000);
    world_destroy(set.farm);
    return set.took_us;
}

TEST(test_paused_node_slows_nobody_and_catches_up) {
    uint64_t usual_us = time_10000_writes(SIZE_MAX);
    CU_ASSERT(time_10000_writes(4) < usual_us * 3 / 2);
    CU_ASSERT(time_10000_writes(0) < usual_us * 3 / 2 + 110 * MS);
}

TEST(test_time_on_the_way_does_not_lengthen_a_life) {
    stage set;
    stage_open(&set, 0, 3, false);
    node_set_paused(&set.nodes[1], true);
    stage_cut_off(&set, 2, true);
    stage_write(&set, 0, SESSIONS, 1, 150);
    world_run_for(set.farm, 2 * SECOND);
    node_set_paused(&set.nodes[1], false);
    stage_cut_off(&set, 2, false);
    world_run_for(set.farm, SECOND);
    for (size_t node = 1; node < 3; node++)
        CU_ASSERT(labs((long)stage_ttl_ms(&set, node, SESSIONS, 1) - (STAGE_TTL_MS - 3000)) <= 2);
    world_destroy(set.farm);
}

TEST(test_writes_beyond_the_send_queue_spread_by_a_sync) {
    enum { WRITES = HISTORY_MAX };
    stage set;
    stage_open(&set, 1, 1, false);
    for (uint32_t i = 0; i < WRITES; i++)
        stage_write(&set, 1, SESSIONS, i, 700);
    world_run_for(set.farm, 2 * SECOND);
    CU_ASSERT(set.done_count < WRITES && stage_count(&set, 0) == WRITES);
    world_destroy(set.farm);
}

TEST(test_peer_that_declines_a_write_does_not_confirm_it) {
    stage set;
    stage_create(&set, 0, 2, false);
    set.farm->uses_redis = true;
    set.nodes[1].budget_bytes = 16 * KIB;
    stage_start(&set);
    set.farm->cut[0][1] = true;
    stage_write(&set, 0, STATE, 0, 10);
    world_run_for(set.farm, 5 * MS);
    for (uint32_t i = 1; i < 400; i++) {
        char key[] = {STATE, (char)i, (char)(i >> 8)};
        REQUIRE(node_write(&set.nodes[1], span_make(key, sizeof key), SPAN("later"), STAGE_TTL_MS,
                           0, &(record){0}));
    }
    set.farm->cut[0][1] = false;
    CU_ASSERT(stage_await(&set) == TIER_UNAVAILABLE && stage_ttl_ms(&set, 1, STATE, 0) == 0);
    world_destroy(set.farm);
}
