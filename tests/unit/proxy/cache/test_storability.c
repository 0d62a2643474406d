#include "proxy/cache/storability.h"

#include "tests/unit/proxy/cache/messages.h"

#define FRESH "Cache-Control: max-age=60"

static storability_verdict judge(storability_request asked, unsigned status, const char *lines,
                                 uint64_t default_lifetime_ms) {
    memory_arena arena = {0};
    http_head response = response_from(&arena, status, lines);
    directives control = directives_of_response(&response.fields);
    cache_route_options options = {.default_lifetime_ms = default_lifetime_ms};
    storability_verdict verdict = storability_judge(&asked, &response, &control, &options);
    arena_free(&arena);
    return verdict;
}

static const storability_request anonymous = {.is_get = true};

TEST(test_each_refusal_of_a_response_has_its_reason) {
    static const struct {
        const char *lines;
        unsigned status;
        storability_verdict verdict;
    } cases[] = {
        {FRESH, 200, STORABLE},
        {FRESH, 599, STORABLE},
        {FRESH, 206, REFUSED_STATUS},
        {FRESH, 429, REFUSED_STATUS},
        {FRESH ", no-store", 200, REFUSED_NO_STORE},
        {FRESH ", no-store, must-understand", 200, STORABLE},
        {FRESH ", no-store, must-understand", 599, REFUSED_STATUS},
        {FRESH ", private", 200, REFUSED_PRIVATE},
        {FRESH "\nVary: A\nVary: , *", 200, REFUSED_VARY_STAR},
        {FRESH "\nContent-Type: Text/Event-Stream; charset=utf-8", 200, REFUSED_EVENT_STREAM},
        {FRESH "\nTrailer: Digest", 200, REFUSED_TRAILERS},
        {FRESH "\nSet-Cookie: a=1", 200, STORABLE},
        {"Last-Modified: " YEAR_AGO "\nSet-Cookie: a=1", 200, REFUSED_SET_COOKIE},
        {"Last-Modified: " YEAR_AGO, 404, STORABLE},
        {"Last-Modified: " YEAR_AGO, 302, REFUSED_STATUS},
        {"Cache-Control: no-cache\nETag: \"1\"", 200, STORABLE},
        {"Cache-Control: no-cache, max-age=60", 200, REFUSED_NO_LIFETIME},
        {"Cache-Control: max-age=0", 200, REFUSED_NO_LIFETIME},
        {"Cache-Control: max-age=0, stale-if-error=60", 200, STORABLE},
        {"Date: " NOW_TEXT "\nExpires: " YEAR_AGO, 200, REFUSED_NO_LIFETIME},
        {"Pragma: no-cache\nLast-Modified: " YEAR_AGO, 200, REFUSED_NO_LIFETIME},
        {"Expires: -1", 200, REFUSED_NO_LIFETIME},
        {"Content-Type: text/html", 200, REFUSED_NO_LIFETIME},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        CHECK_CASE(judge(anonymous, cases[i].status, cases[i].lines, 0) == cases[i].verdict,
                   cases[i].lines);
}

TEST(test_reply_to_credentials_needs_the_origins_leave) {
    storability_request known = {.is_get = true, .has_credentials = true};
    CU_ASSERT_EQUAL(judge(known, 200, FRESH, 0), REFUSED_CREDENTIALS);
    CU_ASSERT_EQUAL(judge(known, 200, "", 1000), REFUSED_CREDENTIALS);
    CU_ASSERT_EQUAL(judge(known, 200, FRESH ", public", 0), STORABLE);
    CU_ASSERT_EQUAL(judge(known, 200, FRESH ", must-revalidate", 0), STORABLE);
    CU_ASSERT_EQUAL(judge(known, 200, "Cache-Control: s-maxage=9", 0), STORABLE);
}

TEST(test_no_lifetime_is_guessed_for_a_request_with_a_cookie) {
    storability_request visitor = {.is_get = true, .has_cookie = true};
    CU_ASSERT_EQUAL(judge(visitor, 200, "Last-Modified: " YEAR_AGO, 0), REFUSED_COOKIE);
    CU_ASSERT_EQUAL(judge(visitor, 200, "", 1000), STORABLE);
    CU_ASSERT_EQUAL(judge(visitor, 200, FRESH, 0), STORABLE);
}

TEST(test_request_can_keep_its_reply_out) {
    CU_ASSERT_EQUAL(judge((storability_request){0}, 200, FRESH, 0), REFUSED_METHOD);
    CU_ASSERT_EQUAL(judge((storability_request){.is_get = true, .no_store = true}, 200, FRESH, 0),
                    REFUSED_REQUEST_NO_STORE);
}

TEST(test_default_lifetime_admits_neither_errors_nor_cookies) {
    CU_ASSERT_EQUAL(judge(anonymous, 200, "", 1000), STORABLE);
    CU_ASSERT_EQUAL(judge(anonymous, 500, "", 1000), REFUSED_STATUS);
    CU_ASSERT_EQUAL(judge(anonymous, 200, "Set-Cookie: a=1", 1000), REFUSED_SET_COOKIE);
}
