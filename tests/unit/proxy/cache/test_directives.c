#include "proxy/cache/directives.h"

#include "tests/unit/proxy/cache/messages.h"

static directives read_with(directives (*reader)(const http_fields *), const char *lines) {
    memory_arena arena = {0};
    http_fields fields = fields_from(&arena, lines);
    directives control = reader(&fields);
    arena_free(&arena);
    return control;
}

static directives of_response(const char *lines) {
    return read_with(directives_of_response, lines);
}

TEST(test_doubtful_max_age_never_makes_a_response_fresher) {
    static const struct {
        const char *lines;
        int64_t max_age_s;
    } cases[] = {
        {"Cache-Control: public", SECONDS_ABSENT},
        {"Cache-Control: other, MaX-aGe=0060", 60},
        {"Cache-Control: max-age=\"60\"", 60},
        {"Cache-Control: max-age=99999999999999999999999", SECONDS_MOST},
        {"Cache-Control: x=\"a, max-age=900\", max-age=1", 1},
        {"Cache-Control: max-age=60\nCache-Control: max-age=5, max-age=90", 5},
        {"Cache-Control: max-age=-60", 0},
        {"Cache-Control: max-age='60'", 0},
        {"Cache-Control: max-age=6.0", 0},
        {"Cache-Control: max-age", 0},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        CHECK_CASE(of_response(cases[i].lines).max_age_s == cases[i].max_age_s, cases[i].lines);
}

TEST(test_prohibitions_survive_sloppy_syntax) {
    CU_ASSERT(of_response("Cache-Control: max-age=60; private").is_private);
    CU_ASSERT(of_response("Cache-Control: no-store;max-age=60").no_store);
    CU_ASSERT(of_response("Cache-Control: private=\"\"").is_private);
    CU_ASSERT(of_response("Cache-Control: private=\"X-Open").is_private);
    CU_ASSERT_FALSE(of_response("Cache-Control: x=\"a;private;b\"").is_private);
}

TEST(test_qualified_directives_withhold_only_their_fields) {
    memory_arena arena = {0};
    http_fields fields = fields_from(&arena, "Cache-Control: private=\"X-A, X-B\", no-cache=X-C");
    directives control = directives_of_response(&fields);
    CU_ASSERT(control.withholds_fields && !control.is_private && !control.no_cache);
    CU_ASSERT(directives_withhold(&fields, SPAN("x-b")));
    CU_ASSERT(directives_withhold(&fields, SPAN("X-C")));
    CU_ASSERT_FALSE(directives_withhold(&fields, SPAN("X-D")));
    arena_free(&arena);
}

TEST(test_valid_cdn_cache_control_replaces_cache_control) {
    directives control = of_response("Cache-Control: no-store\n"
                                     "CDN-Cache-Control: max-age=1, x=(a b), private=?0\n"
                                     "CDN-Cache-Control: max-age=60;why=1");
    CU_ASSERT(control.is_targeted && !control.no_store && !control.is_private);
    CU_ASSERT_EQUAL(control.max_age_s, 60);
    CU_ASSERT(of_response("Cache-Control: max-age=9\nCDN-Cache-Control: no-store").no_store);
}

TEST(test_malformed_cdn_cache_control_is_ignored_whole) {
    static const char *const cases[] = {
        "Cache-Control: max-age=5\nCDN-Cache-Control:",
        "Cache-Control: max-age=5\nCDN-Cache-Control: max-age=60, &&&",
        "Cache-Control: max-age=5\nCDN-Cache-Control: max-age=\"60\"",
        "Cache-Control: max-age=5\nCDN-Cache-Control: max-age =60",
        "Cache-Control: max-age=5\nCDN-Cache-Control: Max-Age=60",
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        directives control = of_response(cases[i]);
        CHECK_CASE(!control.is_targeted && control.max_age_s == 5, cases[i]);
    }
}

TEST(test_pragma_counts_only_in_a_request_with_no_cache_control) {
    CU_ASSERT(read_with(directives_of_request, "Pragma: no-cache").no_cache);
    CU_ASSERT_FALSE(
        read_with(directives_of_request, "Pragma: no-cache\nCache-Control: x").no_cache);
    CU_ASSERT_FALSE(of_response("Pragma: no-cache").no_cache);
}
