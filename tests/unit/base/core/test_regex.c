#include "base/core/regex.h"
#include "tests/unit/unit.h"

static regex *compiled(const char *pattern) {
    fault why;
    regex *made = regex_compile(span_of(pattern), &why);
    REQUIRE(made);
    return made;
}

TEST(test_groups_are_views_and_an_unused_one_is_null) {
    regex *pattern = compiled("(a)|(b)(.)(.)(.)(.)(.)(.)(.)(.)(.)");
    regex_groups groups;
    REQUIRE(regex_match(pattern, SPAN("-b\n23456789"), &groups) == REGEX_MATCH);
    CU_ASSERT_PTR_NULL(groups.items[1].data);
    CHECK_SPAN(groups.items[3], "\n");
    CHECK_SPAN(groups.items[9], "7");
    CU_ASSERT_EQUAL(regex_match(pattern, (span){0}, NULL), REGEX_NO_MATCH);
    regex_free(pattern);
}

TEST(test_backtracking_gives_up_with_or_without_machine_code) {
    static const char *const patterns[] = {"^(a+)+$", "(*NO_JIT)^(a+)+$"};
    for (size_t i = 0; i < COUNT_OF(patterns); i++) {
        regex *pattern = compiled(patterns[i]);
        CU_ASSERT_EQUAL(regex_match(pattern, SPAN("aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa!"), NULL),
                        REGEX_GAVE_UP);
        regex_free(pattern);
    }
}

TEST(test_repeated_group_fits_the_longest_default_target) {
    static const char *const patterns[] = {"^(a|b)*$", "(*NO_JIT)^(a|b)*$"};
    static char subject[16 * KIB];
    memset(subject, 'b', sizeof subject);
    for (size_t i = 0; i < COUNT_OF(patterns); i++) {
        regex *pattern = compiled(patterns[i]);
        CU_ASSERT_EQUAL(regex_match(pattern, span_make(subject, sizeof subject), NULL),
                        REGEX_MATCH);
        regex_free(pattern);
    }
}

TEST(test_backtracking_that_is_spread_over_a_long_subject_gives_up) {
    static const char *const patterns[] = {"(a+)+$", "(*NO_JIT)(a+)+$"};
    static char subject[64 * KIB];
    for (size_t i = 0; i < sizeof subject; i++)
        subject[i] = i % 16 == 15 ? '!' : 'a';
    for (size_t i = 0; i < COUNT_OF(patterns); i++) {
        regex *pattern = compiled(patterns[i]);
        CU_ASSERT_EQUAL(regex_match(pattern, span_make(subject, sizeof subject), NULL),
                        REGEX_GAVE_UP);
        regex_free(pattern);
    }
}

TEST(test_match_that_takes_many_steps_is_found_wherever_it_begins) {
    static const char *const patterns[] = {"/(a|b)*$", "(*NO_JIT)/(a|b)*$"};
    static char subject[4 * KIB];
    for (size_t i = 0; i < COUNT_OF(patterns); i++) {
        regex *pattern = compiled(patterns[i]);
        for (size_t start = 0; start < 34; start++) {
            memset(subject, 'b', sizeof subject);
            subject[start] = '/';
            regex_groups groups;
            REQUIRE(regex_match(pattern, span_make(subject, sizeof subject), &groups) ==
                    REGEX_MATCH);
            CU_ASSERT(groups.items[0].data == subject + start);
        }
        subject[sizeof subject - 1] = '!';
        CU_ASSERT_EQUAL(regex_match(pattern, span_make(subject, sizeof subject), NULL),
                        REGEX_NO_MATCH);
        regex_free(pattern);
    }
}
