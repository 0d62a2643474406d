/* The store's decisions, each without the store around it. */
#include "proxy/store/block.h"
#include "proxy/store/retention.h"
#include "proxy/store/s3fifo.h"
#include "proxy/store/tag_table.h"
#include "tests/unit/unit.h"

TEST(test_a_key_that_comes_back_soon_skips_the_small_queue) {
    s3fifo policy;
    s3fifo_item items[10] = {0};
    s3fifo_init(&policy, 64);
    for (size_t i = 0; i < COUNT_OF(items); i++) {
        items[i].hash = i << 40 | i;
        items[i].weight = 1;
        s3fifo_insert(&policy, &items[i]);
    }
    s3fifo_hit(&items[0]);
    CU_ASSERT_PTR_EQUAL(s3fifo_evict(&policy), &items[1]);
    CU_ASSERT(items[0].in_main);
    s3fifo_insert(&policy, &items[1]);
    CU_ASSERT(items[1].in_main);
    s3fifo_free(&policy);
}

static retention_policy policy_under_pressure(double traffic_weight) {
    retention_policy policy = retention_policy_for(1000, traffic_weight);
    while (policy.moved_share < 0.56)
        retention_note_collected(&policy, 1);
    return policy;
}

TEST(test_with_room_to_spare_whatever_was_used_stays) {
    retention_policy policy = retention_policy_for(1000, 0.5);
    CU_ASSERT(retention_keeps(&policy, 1, 0));
    CU_ASSERT_FALSE(retention_keeps(&policy, 0, 15));
}

TEST(test_the_weight_trades_time_saved_against_traffic_saved) {
    uint8_t small_and_slow = retention_cost_class(200, 2 * KIB);
    uint8_t large_and_quick = retention_cost_class(5, 8 * MIB);
    retention_policy for_time = policy_under_pressure(0), for_traffic = policy_under_pressure(1);
    CU_ASSERT(retention_keeps(&for_time, 1, small_and_slow));
    CU_ASSERT_FALSE(retention_keeps(&for_time, 2, large_and_quick));
    CU_ASSERT_FALSE(retention_keeps(&for_traffic, 1, small_and_slow));
    CU_ASSERT(retention_keeps(&for_traffic, 7, large_and_quick));
}

TEST(test_counters_drop_by_one_when_their_sum_passes_half_its_maximum) {
    tag_table table;
    tag_table_init(&table, &(volume_shape){.set_count = 1, .split = 1});
    store_key hot = {{[8] = 1}}, warm = {{[8] = 2}};
    tag_table_put(&table, 0, 0, tag_of(&hot), 0);
    tag_table_put(&table, 0, 1, tag_of(&warm), 0);
    for (int i = 0; i < 20; i++)
        tag_table_credit(&table, &hot);
    tag_table_scale(&table, table.occupied);
    CU_ASSERT_EQUAL(tag_table_uses(&table, 0, 0), USES_MOST);

    tag_table_credit(&table, &warm);
    tag_table_scale(&table, table.occupied);
    CU_ASSERT_EQUAL(tag_table_uses(&table, 0, 0), USES_MOST - 1);
    CU_ASSERT_EQUAL(tag_table_uses(&table, 0, 1), 0);
    tag_table_free(&table);
}

TEST(test_a_volume_keeps_within_its_size) {
    for (uint64_t size = 4 * MIB; size <= 4096 * GIB; size = size * 3 / 2) {
        volume_shape shape = volume_shape_for((volume_sizing){size, 4 * KIB});
        uint64_t taken =
            SETS_OFFSET + shape.set_count * SET_SIZE + shape.segment_count * shape.segment_size;
        CU_ASSERT(taken <= size && taken + shape.segment_size > size);
    }
}

TEST(test_a_block_holds_its_capacity_and_wastes_at_most_an_eighth) {
    for (size_t capacity = 0; capacity < 2 * MIB; capacity += 1 + capacity / 50) {
        size_t room = block_footprint(capacity) - sizeof(block);
        CU_ASSERT(room >= capacity && room <= capacity + capacity / 8);
    }
}
