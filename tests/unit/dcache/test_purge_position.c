#include "dcache/purge_position.h"
#include "dcache/records/record.h"
#include "tests/unit/unit.h"

TEST(test_each_purge_is_new_once_in_any_order) {
    purge_position position = {0};
    const uint64_t numbers[] = {3, 1, PURGE_RING, 2};
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        CU_ASSERT_EQUAL(purge_position_note(&position, 7, numbers[i], 0), PURGE_NEW);
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        CU_ASSERT_EQUAL(purge_position_note(&position, 7, numbers[i], 0), PURGE_SEEN_BEFORE);
    CU_ASSERT_EQUAL(purge_position_note(&position, 8, 1, 0), PURGE_NEW);
    purge_position_free(&position);
}

TEST(test_gap_shows_exactly_when_an_unseen_purge_is_overwritten) {
    purge_position position = {0};
    for (uint64_t number = 1; number <= 2 * PURGE_RING + 4; number++)
        if (number != PURGE_RING + 5)
            REQUIRE(purge_position_note(&position, 7, number, 0) == PURGE_NEW);
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, 2 * PURGE_RING + 5, 0), PURGE_NEW_AFTER_GAP);
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, 3 * PURGE_RING + 5, 0), PURGE_NEW);
    CU_ASSERT_EQUAL(purge_position_note(&position, 8, PURGE_RING + 1, 0), PURGE_NEW_AFTER_GAP);
    purge_position_free(&position);
}

TEST(test_saved_position_remembers_what_it_still_awaits) {
    purge_position before = {.history = 99}, after = {0};
    purge_position_note(&before, 7, 3, 1000);
    purge_position_note(&before, 7, 1, 1000);
    buffer saved = {0};
    purge_position_save(&before, 1000, &saved);
    span bytes = buffer_span(&saved);

    CU_ASSERT_FALSE(purge_position_load(&after, span_first(bytes, bytes.size - 1), 1000));
    CU_ASSERT_FALSE(purge_position_load(&after, bytes, 1001 + RECORD_LIFETIME_MAX_MS));
    REQUIRE(purge_position_load(&after, bytes, 2000));
    CU_ASSERT_EQUAL(after.history, 99);
    CU_ASSERT_EQUAL(purge_position_note(&after, 7, 1, 2000), PURGE_SEEN_BEFORE);
    CU_ASSERT_EQUAL(purge_position_note(&after, 7, 2, 2000), PURGE_NEW);
    buffer_free(&saved);
    purge_position_free(&before);
    purge_position_free(&after);
}

TEST(test_version_1_position_still_loads) {
    span saved = SPAN("\1"
                      "\0\0\0\0\0\0\0\x64"
                      "\0\0\0\0\0\0\0\0"
                      "\0\0\0\1"
                      "\0\0\0\0\0\0\0\7"
                      "\0\0\0\0\0\0\0\2"
                      "\0\0\0\0\0\0\0\x64"
                      "\0\0");
    purge_position position = {0};
    REQUIRE(purge_position_load(&position, saved, 200));
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, 2, 200), PURGE_SEEN_BEFORE);
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, 3, 200), PURGE_NEW);
    purge_position_free(&position);
}

TEST(test_covered_purges_are_neither_awaited_nor_missed) {
    purge_position position = {0};
    purge_position_note(&position, 7, 10, 0);
    purge_position_cover(&position, 7, 8, 0);
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, 8, 0), PURGE_SEEN_BEFORE);
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, 9, 0), PURGE_NEW);
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, PURGE_RING + 10, 0), PURGE_NEW);

    purge_position_cover(&position, 7, 5 * PURGE_RING, 0);
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, 6 * PURGE_RING, 0), PURGE_NEW);
    CU_ASSERT_EQUAL(purge_position_note(&position, 7, 5 * PURGE_RING + 1, 0), PURGE_NEW);
    purge_position_free(&position);
}
