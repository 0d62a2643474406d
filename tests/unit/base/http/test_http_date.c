#include "base/core/random.h"
#include "base/http/http_date.h"
#include "tests/unit/unit.h"

static const int64_t IN_2026 = 1790000000;

static int64_t parsed(const char *text) {
    int64_t seconds;
    return http_date_parse(span_of(text), IN_2026, &seconds) ? seconds : -1;
}

TEST(test_three_date_forms_name_the_same_moment) {
    CU_ASSERT_EQUAL(parsed("Sun, 09 Sep 2001 01:46:40 GMT"), 1000000000);
    CU_ASSERT_EQUAL(parsed("Sunday, 09-Sep-01 01:46:40 GMT"), 1000000000);
    CU_ASSERT_EQUAL(parsed("Sun Sep  9 01:46:40 2001"), 1000000000);
    CU_ASSERT_EQUAL(parsed("Friday, 01-Jan-99 00:00:00 GMT"), 915148800);
}

TEST(test_first_and_last_dates_are_read) {
    CU_ASSERT_EQUAL(parsed("Sat, 01 Jan 0000 00:00:00 GMT"), -62167219200);
    CU_ASSERT_EQUAL(parsed("Fri, 31 Dec 9999 23:59:60 GMT"), 253402300799);
}

TEST(test_impossible_dates_are_refused) {
    const char *const wrong[] = {"",
                                 "0",
                                 "Sun, 29 Feb 2100 00:00:00 GMT",
                                 "Sun, 09 Sep 2001 24:00:00 GMT",
                                 "Sun, 09 Sep 2001 01:46:40 UTC",
                                 "Sun, 9 Sep 2001 01:46:40 GMT"};
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        CU_ASSERT_EQUAL(parsed(wrong[i]), -1);
}

TEST(test_formatted_dates_read_back) {
    random_sequence seed = {1};
    memory_arena arena = {0};
    for (int i = 0; i < 2000; i++) {
        int64_t seconds = (int64_t)random_below(&seed, 20000000000);
        CU_ASSERT_EQUAL(parsed(http_date_format(&arena, seconds).data), seconds);
    }
    arena_free(&arena);
}
