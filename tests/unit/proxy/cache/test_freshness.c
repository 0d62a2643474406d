#include "proxy/cache/freshness.h"

#include "tests/unit/proxy/cache/messages.h"

static const cache_route_options usual = {
    .enabled = true, .obey_client = true, .guess_lifetime = true};

static freshness received_now(const char *lines, int64_t delay_ms) {
    memory_arena arena = {0};
    http_fields fields = fields_from(&arena, lines);
    directives control = directives_of_response(&fields);
    freshness made = freshness_of(&fields, &control, NOW_MS - delay_ms, NOW_MS);
    arena_free(&arena);
    return made;
}

static directives asking(const char *lines) {
    memory_arena arena = {0};
    http_fields fields = fields_from(&arena, lines);
    directives control = directives_of_request(&fields);
    arena_free(&arena);
    return control;
}

TEST(test_time_left_follows_precedence_and_age) {
    static const struct {
        const char *lines;
        int64_t left_s;
    } cases[] = {
        {"Cache-Control: max-age=10, s-maxage=20\nExpires: 0", 20},
        {"Cache-Control: max-age=10\nExpires: " YEAR_AGO, 10},
        {"Date: " MINUTE_AGO "\nExpires: Tue, 14 Nov 2023 22:14:20 GMT", 61},
        {"Expires: 0\nLast-Modified: " YEAR_AGO, 0},
        {"Last-Modified: " MINUTE_AGO, 6},
        {"Last-Modified: " YEAR_AGO, 86400},
        {"Cache-Control: no-cache, max-age=10", 0},
        {"Cache-Control: max-age=10\nAge: 7, 1", 3},
        {"Cache-Control: max-age=10\nAge: 30", -20},
        {"Cache-Control: max-age=10\nAge: soon", 10},
        {"Cache-Control: max-age=10\nDate: Tue, 14 Nov 2023 23:00:00 GMT", 10},
        {"CDN-Cache-Control: public\nExpires: Tue, 14 Nov 2023 22:14:20 GMT", 0},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        freshness stored = received_now(cases[i].lines, 0);
        CHECK_CASE(freshness_left_ms(&stored, &usual, NOW_MS) == cases[i].left_s * 1000,
                   cases[i].lines);
    }
}

TEST(test_age_counts_the_time_on_the_way_and_in_the_store) {
    freshness stored = received_now("Age: 5", 300);
    CU_ASSERT_EQUAL(freshness_age_ms(&stored, NOW_MS + 2000), 7300);
}

TEST(test_clock_set_back_makes_a_response_stale) {
    freshness stored = received_now("Cache-Control: max-age=86400", 0);
    CU_ASSERT(freshness_left_ms(&stored, &usual, NOW_MS - 1000) > 0);
    CU_ASSERT(freshness_left_ms(&stored, &usual, NOW_MS - 3600000) < 0);
}

TEST(test_wait_of_minutes_for_a_response_does_not_age_it) {
    freshness stored = received_now("Age: 5", 180000);
    freshness awaited = freshness_without_wait(&stored, NOW_MS - 179000);
    CU_ASSERT_EQUAL(freshness_age_ms(&awaited, NOW_MS - 179000), 6000);
    CU_ASSERT_EQUAL(freshness_without_wait(&stored, NOW_MS + 1).received_ms, NOW_MS);
}

TEST(test_default_lifetime_never_overrides_the_origin) {
    cache_route_options options = {.default_lifetime_ms = 5000};
    freshness silent = received_now("Last-Modified: " YEAR_AGO, 0);
    freshness expired = received_now("Cache-Control: max-age=0", 0);
    freshness checked = received_now("Cache-Control: no-cache", 0);
    CU_ASSERT_EQUAL(freshness_left_ms(&silent, &options, NOW_MS), 5000);
    CU_ASSERT_EQUAL(freshness_left_ms(&expired, &options, NOW_MS), 0);
    CU_ASSERT_EQUAL(freshness_left_ms(&checked, &options, NOW_MS), 0);
}

TEST(test_response_with_no_lifetime_is_never_served_unconfirmed) {
    cache_route_options options = {.obey_client = true, .stale_if_error_ms = 60000};
    freshness silent = received_now("Last-Modified: " YEAR_AGO, 0);
    directives eager = asking("Cache-Control: max-stale, stale-if-error=60");
    CU_ASSERT_EQUAL(freshness_judge(&silent, &eager, &options, NOW_MS), REUSE_REFUSED_STALE);
    CU_ASSERT_FALSE(freshness_covers_error(&silent, &eager, &options, 503, NOW_MS));

    freshness allowed = received_now("Cache-Control: stale-if-error=9", 0);
    CU_ASSERT(freshness_covers_error(&allowed, &eager, &options, 503, NOW_MS + 8000));
    CU_ASSERT_FALSE(freshness_covers_error(&allowed, &eager, &options, 503, NOW_MS + 9000));
}

TEST(test_reuse_weighs_response_request_and_time) {
#define CC "Cache-Control: "
    static const struct {
        const char *response, *request;
        int64_t after_s;
        reuse_verdict verdict;
    } cases[] = {
        {CC "max-age=10", "", 9, REUSE_FRESH},
        {CC "max-age=10", "", 10, REUSE_REFUSED_STALE},
        {CC "max-age=10", CC "no-cache", 0, REUSE_REFUSED_BY_REQUEST},
        {CC "max-age=10", CC "max-age=0", 0, REUSE_REFUSED_BY_REQUEST},
        {CC "max-age=10", CC "max-age=5", 4, REUSE_FRESH},
        {CC "max-age=10", CC "min-fresh=7", 4, REUSE_REFUSED_BY_REQUEST},
        {CC "max-age=10", CC "max-stale=5", 14, REUSE_STALE_ACCEPTED},
        {CC "max-age=10", CC "max-stale=5", 16, REUSE_REFUSED_STALE},
        {CC "max-age=10", CC "max-stale", 9999, REUSE_STALE_ACCEPTED},
        {CC "max-age=10, must-revalidate", CC "max-stale", 11, REUSE_REFUSED_STALE},
        {CC "s-maxage=10", CC "max-stale", 11, REUSE_REFUSED_STALE},
        {CC "max-age=10, stale-while-revalidate=5", "", 14, REUSE_STALE_WHILE_REVALIDATING},
        {CC "max-age=10, stale-while-revalidate=5", "", 15, REUSE_REFUSED_STALE},
        {CC "s-maxage=10, stale-while-revalidate=5", "", 11, REUSE_STALE_WHILE_REVALIDATING},
        {CC "no-cache, stale-while-revalidate=5", "", 1, REUSE_REFUSED_STALE},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        freshness stored = received_now(cases[i].response, 0);
        directives asked = asking(cases[i].request);
        CHECK_CASE(freshness_judge(&stored, &asked, &usual, NOW_MS + cases[i].after_s * 1000) ==
                       cases[i].verdict,
                   cases[i].response);
    }
}

static bool covers(const char *response, uint64_t route_ms, unsigned status, int64_t after_s) {
    cache_route_options options = {.stale_if_error_ms = route_ms};
    freshness stored = received_now(response, 0);
    directives asked = asking("");
    return freshness_covers_error(&stored, &asked, &options, status, NOW_MS + after_s * 1000);
}

TEST(test_stale_response_covers_an_error_only_where_allowed) {
    CU_ASSERT(covers(CC "max-age=1, stale-if-error=10", 0, 503, 10));
    CU_ASSERT_FALSE(covers(CC "max-age=1, stale-if-error=10", 0, 503, 11));
    CU_ASSERT_FALSE(covers(CC "max-age=1, stale-if-error=10", 0, 404, 2));
    CU_ASSERT_FALSE(covers(CC "max-age=1", 0, 502, 2));
    CU_ASSERT(covers(CC "max-age=1", 9000, 502, 2));
    CU_ASSERT_FALSE(covers(CC "max-age=1, stale-if-error=0", 9000, 502, 2));
    CU_ASSERT_FALSE(covers(CC "max-age=1, proxy-revalidate, stale-if-error=10", 9000, 502, 2));
    CU_ASSERT_FALSE(covers(CC "s-maxage=1, stale-while-revalidate=1", 9000, 502, 3));
}
