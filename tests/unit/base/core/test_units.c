#include "base/core/units.h"
#include "tests/unit/unit.h"

static uint64_t parsed(bool (*parse)(span, uint64_t *, fault *), const char *text) {
    uint64_t value;
    fault why;
    return parse(span_of(text), &value, &why) ? value : UINT64_MAX;
}

TEST(test_sizes_are_powers_of_1024_in_any_spelling) {
    const char *const same[] = {"1572864", "1536KiB", "1.5 MB", "1.5m", "1536k"};
    for (size_t i = 0; i < COUNT_OF(same); i++)
        CU_ASSERT_EQUAL(parsed(units_parse_size, same[i]), 1536 * KIB);
    const char *const wrong[] = {"", "MiB", "-1k", "1.5", "1,5M", "1 2", "1x", "99999999T"};
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        CU_ASSERT_EQUAL(parsed(units_parse_size, wrong[i]), UINT64_MAX);
    CU_ASSERT_STRING_EQUAL(units_format_size(1536 * KIB).text, "1536KiB");
}

TEST(test_durations_need_a_unit_unless_zero) {
    const char *const same[] = {"90m", "1.5h", "1h30m", "1 hour 30 min", "5400000MS"};
    for (size_t i = 0; i < COUNT_OF(same); i++)
        CU_ASSERT_EQUAL(parsed(units_parse_duration, same[i]), 5400000);
    const char *const wrong[] = {"", "30", "1h30", "s", "-1s", "1y", "99999999999d"};
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        CU_ASSERT_EQUAL(parsed(units_parse_duration, wrong[i]), UINT64_MAX);
    CU_ASSERT_EQUAL(parsed(units_parse_duration, "0"), 0);
    CU_ASSERT_STRING_EQUAL(units_format_duration(5400000).text, "90m");
}
