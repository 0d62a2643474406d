#include "proxy/cache/hints.h"

#include "base/core/memory.h"
#include "tests/unit/unit.h"

TEST(test_unshared_mark_is_narrow_and_ends) {
    hints *table = NEW(hints);
    hint_key key = hints_key(table, SPAN("a")), neighbour = {key.hash ^ UINT64_C(1) << 40};
    hints_mark_unshared(table, key, true, 5000);
    CU_ASSERT_EQUAL(hints_unshared_streak(table, key, true, 4999 + HINT_UNSHARED_MS), 1);
    CU_ASSERT_EQUAL(hints_unshared_streak(table, key, true, 5000 + HINT_UNSHARED_MS), 0);
    CU_ASSERT_EQUAL(hints_unshared_streak(table, key, false, 5000), 0);
    CU_ASSERT_EQUAL(hints_unshared_streak(table, neighbour, true, 5000), 0);
    for (int i = 0; i < 1000; i++)
        hints_mark_unshared(table, key, true, 5000);
    CU_ASSERT_EQUAL(hints_unshared_streak(table, key, true, 5000), HINT_STREAK_MOST);
    hints_mark_shared(table, key, true);
    CU_ASSERT_EQUAL(hints_unshared_streak(table, key, true, 5000), 0);
    free(table);
}
