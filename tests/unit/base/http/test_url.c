#include "base/http/url.h"
#include "tests/unit/unit.h"

TEST(test_url_splits_into_scheme_authority_and_target) {
    url parts;
    REQUIRE(url_split(SPAN("https://[::1]:8?a/b#c"), &parts));
    CHECK_SPAN(parts.authority, "[::1]:8");
    CHECK_SPAN(parts.target, "?a/b");
    CU_ASSERT(!url_split(SPAN("/a://b"), &parts) && !url_split(SPAN("http://u@h/"), &parts) &&
              !url_split(SPAN("http:///a"), &parts));
}

TEST(test_authority_holds_only_a_host_and_a_port) {
    span host;
    uint16_t port;
    CU_ASSERT(url_split_authority(SPAN("[::1]:8"), &host, &port) && host.size == 5 && port == 8);
    CU_ASSERT(url_split_authority(SPAN("a.test.:"), &host, &port) && port == 0);
    const char *const wrong[] = {"",    ":1",      "a..test", ".a",     "a/b", "a b",
                                 "a:b", "a:65536", "[::1",    "[::1]x", "a%2e"};
    for (size_t i = 0; i < COUNT_OF(wrong); i++)
        CU_ASSERT(!url_split_authority(span_of(wrong[i]), &host, &port));
}

TEST(test_dot_segments_never_climb_above_the_root) {
    const char *const cases[][2] = {{"/a/b/../c", "/a/c"},  {"/../..", "/"},
                                    {"/a/.", "/a/"},        {"/a//../b", "/a/b"},
                                    {"/.a/..b", "/.a/..b"}, {"/a/b/..", "/a/"}};
    memory_arena arena = {0};
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        CHECK_SPAN(url_remove_dot_segments(&arena, span_of(cases[i][0])), cases[i][1]);
    arena_free(&arena);
}

TEST(test_percent_decoding_needs_two_digits) {
    memory_arena arena = {0};
    span decoded;
    REQUIRE(url_decode(&arena, SPAN("a%2Fb%2f"), &decoded));
    CHECK_SPAN(decoded, "a/b/");
    CU_ASSERT(!url_decode(&arena, SPAN("a%2"), &decoded) &&
              !url_decode(&arena, SPAN("%g0"), &decoded));
    arena_free(&arena);
}
