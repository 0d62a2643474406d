#include "proxy/cache/slicing.h"

#include "base/core/random.h"
#include "tests/unit/proxy/cache/messages.h"

#define DATED "Date: " NOW_TEXT "\nLast-Modified: "

static bool is_same(memory_arena *arena, const char *stored, const char *response) {
    http_fields first = fields_from(arena, stored), second = fields_from(arena, response);
    return slicing_is_same_version(&first, &second);
}

TEST(test_only_strong_validators_tie_slices_together) {
    memory_arena arena = {0};
    CU_ASSERT(is_same(&arena, "ETag: \"1\"\n" DATED YEAR_AGO, "ETag: \"1\"\n" DATED MINUTE_AGO));
    CU_ASSERT(is_same(&arena, DATED MINUTE_AGO, DATED MINUTE_AGO));
    static const char *const differing[][2] = {
        {"ETag: \"1\"", "ETag: \"2\""},
        {"ETag: \"1\"", "ETag: W/\"1\""},
        {"ETag: \"1\"", "ETag: \"1\"\nContent-Encoding: gzip"},
        {"ETag: \"1\"\n" DATED YEAR_AGO, DATED YEAR_AGO},
        {"ETag: W/\"1\"\n" DATED YEAR_AGO, "ETag: W/\"1\"\n" DATED YEAR_AGO},
        {DATED NOW_TEXT, DATED NOW_TEXT},
        {DATED YEAR_AGO, DATED MINUTE_AGO},
        {"Date: " NOW_TEXT, "Date: " NOW_TEXT},
    };
    for (size_t i = 0; i < COUNT_OF(differing); i++)
        CHECK_CASE(!is_same(&arena, differing[i][0], differing[i][1]), differing[i][1]);
    arena_free(&arena);
}

TEST(test_which_responses_are_sliced) {
    static const char ranged[] = "ETag: \"1\"\nAccept-Ranges: bytes", tagged[] = "ETag: \"1\"";
    static const struct {
        const char *name, *fields;
        uint64_t size, total;
        unsigned status;
        bool is_sliced;
    } cases[] = {
        {"a part", tagged, 5, 10, 206, true},
        {"a part with its own digest", "ETag: \"1\"\nContent-MD5: a", 5, 10, 206, false},
        {"a short part with no validator", "A: 1", MIB, 90 * MIB, 206, true},
        {"a long part with no validator", "A: 1", MIB + 1, 90 * MIB, 206, false},
        {"a small whole 206", tagged, 4 * MIB, 4 * MIB, 206, false},
        {"a large whole 206", tagged, 5 * MIB, 5 * MIB, 206, true},
        {"a 200", ranged, 32 * MIB, 32 * MIB, 200, false},
        {"a large 200", ranged, 33 * MIB, 33 * MIB, 200, true},
        {"a large 200 with no ranges", tagged, 33 * MIB, 33 * MIB, 200, false},
        {"a 200 that does not fit", tagged, 65 * MIB, 65 * MIB, 200, true},
        {"the same with no validator", "A: 1", 65 * MIB, 65 * MIB, 200, false},
        {"over max_object", tagged, 5, GIB + 1, 206, false},
    };
    memory_arena arena = {0};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        http_head head = response_from(&arena, cases[i].status, cases[i].fields);
        response_extent extent = {{0, cases[i].size}, cases[i].total};
        CHECK_CASE(slicing_applies(&head, extent, head.status == 206,
                                   (slicing_limits){64 * MIB, GIB}) == cases[i].is_sliced,
                   cases[i].name);
    }
    arena_free(&arena);
}

TEST(test_a_miscounted_part_is_read_only_as_the_suffix_that_was_asked_for) {
    memory_arena arena = {0};
    http_head head = response_from(&arena, 206, "Content-Range: bytes 14-19/20");
    head.content_length = 5;
    response_extent extent;
    CU_ASSERT_FALSE(slicing_extent(&head, &extent));
    CU_ASSERT(slicing_miscounted_extent(SPAN("bytes=-5"), &head, &extent));
    CU_ASSERT(extent.part.offset == 14 && extent.part.size == 5 && extent.total == 19);
    CU_ASSERT_FALSE(slicing_miscounted_extent(SPAN("bytes=-6"), &head, &extent));
    CU_ASSERT_FALSE(slicing_miscounted_extent(SPAN("bytes=14-"), &head, &extent));
    head.content_length = 4;
    CU_ASSERT_FALSE(slicing_miscounted_extent(SPAN("bytes=-4"), &head, &extent));
    arena_free(&arena);
}

TEST(test_a_gap_spans_exactly_the_missing_bytes) {
    const byte_range slice = {100, 20};
    random_sequence sequence = {1};
    for (int round = 0; round < 2000; round++) {
        byte_range pieces[5];
        size_t count = random_below(&sequence, COUNT_OF(pieces) + 1);
        for (size_t i = 0; i < count; i++) {
            pieces[i].offset = slice.offset + random_below(&sequence, slice.size);
            pieces[i].size = 1 + random_below(&sequence, range_end(slice) - pieces[i].offset);
        }
        uint64_t first = 0, end = 0;
        for (uint64_t offset = slice.offset; offset < range_end(slice); offset++) {
            bool is_missing = true;
            for (size_t i = 0; i < count; i++)
                is_missing &= !range_has(pieces[i], offset);
            first = is_missing && first == 0 ? offset : first;
            end = is_missing ? offset + 1 : end;
        }
        byte_range gap = slicing_gap(slice, pieces, count);
        CU_ASSERT(gap.size == end - first && (gap.size == 0 || gap.offset == first));
    }
}
