#include "tests/unit/dcache/replication/stage.h"
#include "tests/unit/unit.h"

enum { NODES = 4, UNKNOWN_KIND = 1000 };

static unsigned heard_counts[NODES];

static void on_heard(process *proc, const farm_broadcast *message) {
    CU_ASSERT((unsigned)message->kind == UNKNOWN_KIND);
    CU_ASSERT(message->payload.size == BROADCAST_PAYLOAD_MAX);
    heard_counts[proc->node->index]++;
}

TEST(test_broadcast_reaches_each_member_once_by_multicast_or_unicast) {
    static const char payload[BROADCAST_PAYLOAD_MAX];
    stage set;
    stage_open(&set, 1, NODES - 1, true);
    set.farm->watch.heard = on_heard;
    set.nodes[2].drops_multicast = set.nodes[3].drops_multicast = true;
    world_run_for(set.farm, 5 * SECOND);

    set.nodes[3].drops_multicast = false; /* so it gets both copies */
    set.farm->conditions.duplication = 0.5;
    communicator_broadcast(stage_net(&set, 1), UNKNOWN_KIND, span_make(payload, sizeof payload));
    world_run_for(set.farm, 10 * MS);
    for (size_t i = 0; i < NODES; i++)
        CU_ASSERT(heard_counts[i] == (i != 1));
    world_destroy(set.farm);
}

TEST(test_records_of_an_unused_table_are_kept_and_synced) {
    stage set;
    stage_open(&set, 1, 2, false);
    node_stop(&set.nodes[2], true);
    stage_write(&set, 1, TABLE_FLOORS - 1, 1, 100);
    CU_ASSERT(stage_await(&set) == TIER_DONE);
    node_stop(&set.nodes[1], true);
    node_start(&set.nodes[2]);
    world_run_for(set.farm, 2 * SECOND);
    CU_ASSERT(stage_ttl_ms(&set, 2, TABLE_FLOORS - 1, 1) > 0);
    world_destroy(set.farm);
}
