#include "proxy/cache/range.h"

#include "tests/unit/unit.h"

static span selected_of_ten(memory_arena *arena, const char *field) {
    range_set ranges;
    range_verdict verdict = range_select(span_of(field), 10, &ranges);
    if (verdict != RANGE_SATISFIABLE)
        return verdict == RANGE_IGNORED ? SPAN("200") : SPAN("416");
    span text = SPAN("");
    for (size_t i = 0; i < ranges.count; i++)
        text = arena_join(arena, text, i > 0 ? SPAN(" ") : SPAN(""),
                          span_after(range_describe(arena, ranges.items[i], 10), 6));
    return text;
}

TEST(test_ranges_are_clipped_refused_or_ignored) {
    static const char *const cases[][2] = {
        {"bytes=0-0", "0-0/10"},
        {"BYTES=3-", "3-9/10"},
        {"bytes=-3", "7-9/10"},
        {"bytes=-99", "0-9/10"},
        {"bytes=8-99999999999999999999999", "8-9/10"},
        {"bytes=0-1, 20-30, -1", "0-1/10 9-9/10"},
        {"bytes=10-", "416"},
        {"bytes=99999999999999999999999-", "416"},
        {"bytes=-0", "416"},
        {"bytes=5-4", "200"},
        {"bytes=-", "200"},
        {"bytes=", "200"},
        {"bytes=1", "200"},
        {"bytes=1-2-3", "200"},
        {"lines=1-2", "200"},
        {"bytes=0-,0-", "200"},
        {"bytes=-0,-0,-0,-0,-0,-0,-0,-0,-0,-0,-0,-0,-0,-0,-0,-0,0-0", "200"},
    };
    memory_arena arena = {0};
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        CHECK_SPAN(selected_of_ten(&arena, cases[i][0]), cases[i][1]);
    arena_free(&arena);
}

TEST(test_only_a_range_of_everything_is_whole) {
    CU_ASSERT(range_is_whole(SPAN("bytes 0-9/10"), 10));
    CU_ASSERT_FALSE(range_is_whole(SPAN("bytes 0-9/10"), 9));
    CU_ASSERT_FALSE(range_is_whole(SPAN("bytes 0-9/11"), 10));
    CU_ASSERT_FALSE(range_is_whole(SPAN("bytes 0-9/*"), 10));
    CU_ASSERT_FALSE(range_is_whole(SPAN("bytes 1-9/10"), 10));
}

TEST(test_content_range_is_read_strictly) {
    byte_range part;
    uint64_t total;
    CU_ASSERT(range_read_content_range(SPAN("Bytes 4-8/10"), &part, &total));
    CU_ASSERT(part.offset == 4 && part.size == 5 && total == 10);
    CU_ASSERT(range_read_content_range(SPAN("bytes 0-0/4611686018427387904"), &part, &total));
    static const char *const refused[] = {
        "bytes 5-4/10",
        "bytes 4-10/10",
        "bytes 4-8/*",
        "bytes */10",
        "items 4-8/10",
        "bytes 4-8",
        "bytes -8/10",
        "bytes 4-8/10,",
        "",
        "bytes 0-0/4611686018427387905",
    };
    for (size_t i = 0; i < COUNT_OF(refused); i++)
        CU_ASSERT_FALSE(range_read_content_range(span_of(refused[i]), &part, &total));
}
