#include "tests/unit/dcache/replication/stage.h"
#include "tests/unit/unit.h"

/* Writes a record that the last node then lacks, as if it had evicted it. */
static void write_elsewhere(stage *set, size_t writer, size_t size) {
    record item = stage_write(set, writer, TABLE_SESSIONS, 1, size);
    world_run_for(set->farm, 10 * MS);
    sim_node *last = &set->nodes[set->farm->node_count - 1];
    table_forget(last->running->host.table, item.key, item.version, node_time(last).now_ms);
}

TEST(test_look_up_asks_only_the_repositories) {
    stage set;
    stage_open(&set, 2, 3, true);
    write_elsewhere(&set, 2, 150);
    uint64_t before = set.farm->datagrams_sent;
    stage_look_up(&set, 4, TABLE_SESSIONS, 1);
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.took_us < MS);
    CU_ASSERT(set.farm->datagrams_sent - before == 4);
    CU_ASSERT(stage_ttl_ms(&set, 4, TABLE_SESSIONS, 1) > 0);
    stage_look_up(&set, 4, TABLE_SESSIONS, 2);
    CU_ASSERT(stage_await(&set) == TIER_MISSING && set.took_us < MS);
    world_destroy(set.farm);
}

TEST(test_session_that_has_come_meanwhile_is_not_asked_for) {
    stage set;
    stage_open(&set, 2, 2, true);
    stage_write(&set, 2, TABLE_SESSIONS, 1, 150);
    stage_write(&set, 2, TABLE_FIRST_STATE, 1, 150);
    world_run_for(set.farm, 10 * MS);
    uint64_t before = set.farm->datagrams_sent;
    stage_look_up(&set, 3, TABLE_SESSIONS, 1);
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.farm->datagrams_sent == before);

    stage_look_up(&set, 3, TABLE_FIRST_STATE, 1); /* of which there may be a later version */
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.farm->datagrams_sent > before);
    world_destroy(set.farm);
}

TEST(test_look_up_turns_to_the_peers_right_after_the_repositories_die) {
    stage set;
    stage_open(&set, 1, 2, false);
    write_elsewhere(&set, 1, 150);
    node_stop(&set.nodes[0], false);
    stage_look_up(&set, 2, TABLE_SESSIONS, 1);
    CU_ASSERT(stage_await(&set) == TIER_DONE && set.took_us < 25 * MS);

    stage_look_up(&set, 2, TABLE_FIRST_STATE, 1);
    CU_ASSERT(stage_await(&set) == TIER_UNAVAILABLE);

    node_stop(&set.nodes[1], false);
    world_run_for(set.farm, 2 * SECOND);
    stage_look_up(&set, 2, TABLE_SESSIONS, 2);
    CU_ASSERT(stage_await(&set) == TIER_UNAVAILABLE && set.took_us == 0);
    world_destroy(set.farm);
}

TEST(test_long_value_is_fetched_through_loss) {
    stage set;
    stage_open(&set, 1, 1, false);
    write_elsewhere(&set, 0, RECORD_VALUE_MAX);
    set.farm->conditions.loss = 0.3;
    stage_look_up(&set, 1, TABLE_SESSIONS, 1);
    CU_ASSERT(stage_await(&set) == TIER_DONE && stage_ttl_ms(&set, 1, TABLE_SESSIONS, 1) > 0);
    world_destroy(set.farm);
}

TEST(test_confirmation_is_answered_only_where_the_write_has_come) {
    stage set;
    stage_open(&set, 1, 3, true);
    set.nodes[2].drops_multicast = true;
    stage_cut_off(&set, 3, true);
    record item = stage_write(&set, 1, TABLE_REVOCATIONS, 1, 0);
    replicator_ask_in_force(set.nodes[1].running->core, item.key, item.version, set.ticket);
    world_run_for(set.farm, 5 * MS);
    CU_ASSERT(set.confirmed == 1U << 0);
    world_run_for(set.farm, SECOND);
    CU_ASSERT(set.confirmed == (1U << 0 | 1U << 2));
    world_destroy(set.farm);
}
