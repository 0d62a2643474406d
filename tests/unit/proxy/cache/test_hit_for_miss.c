#include "proxy/cache/hit_for_miss.h"

#include "base/core/memory.h"
#include "tests/unit/unit.h"

TEST(test_mark_covers_one_name_and_expires) {
    hit_for_miss_table *table = NEW(hit_for_miss_table);
    name_hash key = name_hash_of(0, SPAN("a")), neighbour = {key.value ^ UINT64_C(1) << 40};
    hit_for_miss_mark(table, key, true, 5000);
    CU_ASSERT_EQUAL(hit_for_miss_streak(table, key, true, 4999 + HIT_FOR_MISS_TTL_MS), 1);
    CU_ASSERT_EQUAL(hit_for_miss_streak(table, key, true, 5000 + HIT_FOR_MISS_TTL_MS), 0);
    CU_ASSERT_EQUAL(hit_for_miss_streak(table, key, false, 5000), 0);
    CU_ASSERT_EQUAL(hit_for_miss_streak(table, neighbour, true, 5000), 0);
    for (int i = 0; i < 1000; i++)
        hit_for_miss_mark(table, key, true, 5000);
    CU_ASSERT_EQUAL(hit_for_miss_streak(table, key, true, 5000), HIT_FOR_MISS_STREAK_MOST);
    hit_for_miss_clear(table, key, true);
    CU_ASSERT_EQUAL(hit_for_miss_streak(table, key, true, 5000), 0);
    free(table);
}
