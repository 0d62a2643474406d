#include "proxy/cache/key.h"

#include "tests/unit/proxy/cache/messages.h"

TEST(test_url_drops_only_what_cannot_matter_to_the_origin) {
    memory_arena arena = {0};
    CHECK_SPAN(key_url(&arena, true, SPAN("Example.COM:443"), SPAN("/A")), "https://example.com/A");
    CHECK_SPAN(key_url(&arena, false, SPAN("a.test:443"), SPAN("/")), "http://a.test:443/");
    CHECK_SPAN(key_url(&arena, true, SPAN("a.test.:0"), SPAN("/")), "https://a.test.:0/");
    arena_free(&arena);
}

TEST(test_name_gives_back_its_host_and_target_without_what_follows) {
    memory_arena arena = {0};
    const char *names[] = {"https://a.test/p?q", "http://a.test.:8080/p?q b.test",
                           "https://a.test/p?q\nX-Plan:=a b,\n"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        span host = {0}, target = {0};
        CU_ASSERT_TRUE(key_split_name(&arena, span_of(names[i]), &host, &target));
        CHECK_SPAN(host, "a.test");
        CHECK_SPAN(target, "/p?q");
    }
    arena_free(&arena);
}

TEST(test_query_enters_the_key_as_the_route_says) {
    memory_arena arena = {0};
    const char *tracking[] = {"utm_*", "ref"}, *lookup[] = {"id"};
    cache_key_options sorted = {.query = CACHE_QUERY_SORT}, ignored = {.query = CACHE_QUERY_IGNORE};
    cache_key_options without = {.ignore_parameters = {tracking, 2}};
    cache_key_options only = {.only_parameters = {lookup, 1}};
    CHECK_SPAN(key_target(&arena, SPAN("/?b=1&a"), &(cache_key_options){0}), "/?b=1&a");
    CHECK_SPAN(key_target(&arena, SPAN("/p?b=2&a=9&b=1"), &sorted), "/p?a=9&b=2&b=1");
    CHECK_SPAN(key_target(&arena, SPAN("/p?b=1"), &ignored), "/p");
    CHECK_SPAN(key_target(&arena, SPAN("/p?utm_x=1&refs=2&ref=3"), &without), "/p?refs=2");
    CHECK_SPAN(key_target(&arena, SPAN("/p?ref=3"), &without), "/p");
    CHECK_SPAN(key_target(&arena, SPAN("/p?x=1&id=2"), &only), "/p?id=2");

    /* An origin may find `id` in each of these. */
    CHECK_SPAN(key_target(&arena, SPAN("/p?ref=1;id=2"), &without), "/p?ref=1;id=2");
    CHECK_SPAN(key_target(&arena, SPAN("/p?%69d=2"), &only), "/p?%69d=2");
    arena_free(&arena);
}

static bool share_a_name(const char *first_lines, const char *second_lines) {
    span header = SPAN("X-Tenant"), cookie = SPAN("lang");
    cache_key_options options = {.headers = {&header, 1}, .cookies = {&cookie, 1}};
    request first = request_from("/", first_lines), second = request_from("/", second_lines);
    bool is_shared =
        span_equal(key_name(&first, SPAN("/"), &options), key_name(&second, SPAN("/"), &options));
    arena_free(&first.arena);
    arena_free(&second.arena);
    return is_shared;
}

TEST(test_named_headers_and_cookies_enter_the_key) {
    CU_ASSERT(share_a_name("Cookie: id=1; lang=de", "Cookie: lang=de; id=2"));
    CU_ASSERT_FALSE(share_a_name("Cookie: lang=de", "Cookie: lang=en"));
    CU_ASSERT_FALSE(share_a_name("Cookie: lang=de", "Cookie: lang=de; lang=en"));
    CU_ASSERT_FALSE(share_a_name("X-Tenant: a", "X-Tenant: b"));
}

TEST(test_references_resolve_on_the_same_host_only) {
    static const char *const cases[][2] = {
        {"/x?y#z", "/x?y"},
        {"c", "/a/c"},
        {"../c?d:e", "/c?d:e"},
        {"?r", "/a/b?r"},
        {"", "/a/b?q"},
        {"HTTPS://Example.com:8443", "/"},
        {"//example.com/x", "/x"},
        {"//other.test/x", "none"},
        {"mailto:a@b", "none"},
        {"https://example.com.other.test/", "none"},
    };
    request req = request_from("/a/b?q", "");
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        span target;
        bool is_here = key_resolve_reference(&req, span_of(cases[i][0]), &target);
        CHECK_SPAN(is_here ? target : SPAN("none"), cases[i][1]);
    }
    arena_free(&req.arena);
}
