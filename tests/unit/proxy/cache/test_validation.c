#include "proxy/cache/validation.h"

#include "tests/unit/proxy/cache/messages.h"

#define VALIDATORS "ETag: \"1\"\nLast-Modified: " MINUTE_AGO "\nDate: " NOW_TEXT

TEST(test_conditions_of_a_client_are_judged_in_order) {
    static const struct {
        const char *lines;
        bool is_not_modified;
    } cases[] = {
        {"If-None-Match: \"0\", W/\"1\"", true},
        {"If-None-Match: \"0\"\nIf-None-Match: \"1\"", true},
        {"If-None-Match: *", true},
        {"If-None-Match: \"0\"\nIf-Modified-Since: " NOW_TEXT, false},
        {"If-Modified-Since: " MINUTE_AGO, true},
        {"If-Modified-Since: " YEAR_AGO, false},
        {"If-Modified-Since: today", false},
    };
    memory_arena arena = {0};
    http_head found = response_from(&arena, 200, VALIDATORS);
    http_head missing = response_from(&arena, 404, VALIDATORS);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        http_fields asked = fields_from(&arena, cases[i].lines);
        CHECK_CASE(validation_is_not_modified(&asked, &found, NOW_MS / 1000 - 60, NOW_MS) ==
                       cases[i].is_not_modified,
                   cases[i].lines);
        CU_ASSERT_FALSE(validation_is_not_modified(&asked, &missing, 0, NOW_MS));
    }
    arena_free(&arena);
}

static bool allows_range(const char *asked_lines, const char *stored_lines) {
    memory_arena arena = {0};
    http_fields asked = fields_from(&arena, asked_lines),
                stored = fields_from(&arena, stored_lines);
    bool is_allowed = validation_allows_range(&asked, &stored);
    arena_free(&arena);
    return is_allowed;
}

TEST(test_if_range_takes_only_a_strong_validator) {
    CU_ASSERT(allows_range("If-Range: \"1\"", VALIDATORS));
    CU_ASSERT(allows_range("If-Range: " MINUTE_AGO, VALIDATORS));
    CU_ASSERT_FALSE(allows_range("If-Range: \"2\"", VALIDATORS));
    CU_ASSERT_FALSE(allows_range("If-Range: " NOW_TEXT, VALIDATORS));
    CU_ASSERT_FALSE(allows_range("If-Range: W/\"1\"", "ETag: W/\"1\""));
    CU_ASSERT_FALSE(
        allows_range("If-Range: " NOW_TEXT, "Last-Modified: " NOW_TEXT "\nDate: " NOW_TEXT));
    CU_ASSERT_FALSE(allows_range("If-Range:", ""));
}

TEST(test_answer_confirms_only_the_body_that_it_names) {
    memory_arena arena = {0};
    http_head stored = response_from(&arena, 200, VALIDATORS);
    http_head bare = response_from(&arena, 304, ""),
              other = response_from(&arena, 304, "ETag: \"2\"");
    http_head redated = response_from(&arena, 304, "Last-Modified: " NOW_TEXT);
    http_head again = stored;
    CU_ASSERT_EQUAL(validation_judge(&stored, &bare, false), VALIDATION_CONFIRMED);
    CU_ASSERT_EQUAL(validation_judge(&stored, &other, false), VALIDATION_MISTAKEN);
    CU_ASSERT_EQUAL(validation_judge(&stored, &redated, false), VALIDATION_MISTAKEN);
    CU_ASSERT_EQUAL(validation_judge(&stored, &again, false), VALIDATION_OTHER);
    CU_ASSERT_EQUAL(validation_judge(&stored, &again, true), VALIDATION_CONFIRMED);
    again.content_length++;
    CU_ASSERT_EQUAL(validation_judge(&stored, &again, true), VALIDATION_OTHER);
    arena_free(&arena);
}

TEST(test_update_replaces_fields_but_not_those_that_describe_the_bytes) {
    memory_arena arena = {0};
    http_fields stored =
        fields_from(&arena, "A: 1\nB: 1\nB: 2\nContent-Encoding: br\nETag: W/\"1\"");
    http_fields answer = fields_from(&arena, "b: 3\nC: 4\nContent-Encoding: gzip\nETag: \"1\"");
    http_fields updated = validation_update(&arena, &stored, &answer);
    CHECK_SPAN(fields_as_text(&arena, &updated),
               "A: 1\nContent-Encoding: br\nETag: W/\"1\"\nb: 3\nC: 4");
    arena_free(&arena);
}

TEST(test_update_adds_to_vary_and_never_takes_from_it) {
    memory_arena arena = {0};
    http_fields stored = fields_from(&arena, "Vary: Accept-Encoding, Origin");
    http_fields answer = fields_from(&arena, "Vary: origin, Cookie");
    http_fields updated = validation_update(&arena, &stored, &answer);
    CHECK_SPAN(fields_as_text(&arena, &updated), "Vary: Accept-Encoding, Origin\nVary: Cookie");
    arena_free(&arena);
}
