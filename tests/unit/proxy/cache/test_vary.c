#include "proxy/cache/vary.h"

#include "tests/unit/proxy/cache/messages.h"

/* Frees both requests. */
static bool select_alike(const char *names, request first, request second) {
    buffer a = {0}, b = {0};
    vary_append_selector(&a, span_of(names), &first);
    vary_append_selector(&b, span_of(names), &second);
    bool are_alike = span_equal(buffer_span(&a), buffer_span(&b));
    buffer_free(&a);
    buffer_free(&b);
    arena_free(&first.arena);
    arena_free(&second.arena);
    return are_alike;
}

TEST(test_requests_match_only_where_they_mean_the_same) {
    static const struct {
        const char *names, *first, *second;
        bool are_alike;
    } cases[] = {
        {"Accept-Encoding", "Accept-Encoding: gzip, br", "accept-encoding: BR;q=1.0 ,gzip", true},
        {"Accept-Encoding", "Accept-Encoding: gzip", "Accept-Encoding: gzip;q=0", false},
        {"Accept-Encoding", "Accept-Encoding: gzip, br", "Accept-Encoding: gzip", false},
        {"Accept-Encoding", "Accept-Encoding: a;q=x, b", "Accept-Encoding: b, a;q=x", false},
        {"Accept-Language", "Accept-Language: en, de;q=0.5", "Accept-Language: EN,de;Q=0.50", true},
        {"Accept-Language", "Accept-Language: en, de;q=0.5", "Accept-Language: de;q=0.5, en",
         false},
        {"Accept-Language", "Accept_Language: de", "", false},
        {"Accept-Language", "Accept_Language: de", "Accept-Language: de", false},
        {"Accept", "Accept: a/b, c/d", "Accept: a/b,c/d,", true},
        {"Origin", "Origin: https://a.test,", "Origin: https://a.test", false},
        {"A", "A: 1, 2", "A: 1,2", false},
        {"A", "A: ,", "A:", false},
        {"Accept-Language", "Accept-Language: en, de;q=0.5", "Accept-Language: en;q=0.5,de", false},
        {"A", "A: 1, 2", "A: 1\nA: 2", false},
        {"A", "A: 1, 2", "A: 2, 1", false},
        {"A", "A: \"1, 2\"", "A: \"1,2\"", false},
        {"A", "A: x", "A: X", false},
        {"A", "A:", "", false},
        {"A", "A: 1\nB: 1", "A: 1\nB: 2", true},
        {"A, B", "A: 1", "B: 1", false},
        {"Cookie", "Cookie: a=1", "Cookie: a=1", true},
        {"Cookie", "Cookie: a=1", "Cookie: a=2", false},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        CHECK_CASE(select_alike(cases[i].names, request_from("/", cases[i].first),
                                request_from("/", cases[i].second)) == cases[i].are_alike,
                   cases[i].second);
}

TEST(test_fields_that_the_proxy_adds_tell_clients_apart) {
    static const char *const names[] = {"client-cert", "X-Forwarded-For", "Tlsfarm-Session", "Via"};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        request first = request_from("/", ""), second = request_from("/", "");
        first.client.certificate = first.client.peer_text = first.client.session_handle = SPAN("1");
        second.client.certificate = second.client.peer_text = SPAN("2");
        second.head.version = HTTP_2;
        CHECK_CASE(!select_alike(names[i], first, second), names[i]);
    }
}

TEST(test_selector_holds_no_secret) {
    request req = request_from("/", "Cookie: id=hunter2\nAuthorization: Basic hunter2");
    buffer selector = {0};
    vary_append_selector(&selector, SPAN("Cookie, Authorization"), &req);
    CU_ASSERT_PTR_NULL(strstr(buffer_text(&selector), "hunter2"));
    buffer_free(&selector);
    arena_free(&req.arena);
}

TEST(test_split_field_may_use_the_combined_variant_but_never_stands_for_it) {
    request split = request_from("/", "A: 1\nA: 2"), combined = request_from("/", "A: 1, 2");
    buffer of_split = {0}, of_combined = {0};
    vary_append_selector(&of_split, SPAN("A"), &split);
    vary_append_selector(&of_combined, SPAN("A"), &combined);
    CU_ASSERT(vary_matches(buffer_span(&of_combined), SPAN("A"), &split));
    CU_ASSERT(vary_matches(buffer_span(&of_split), SPAN("A"), &split));
    CU_ASSERT_FALSE(vary_matches(buffer_span(&of_split), SPAN("A"), &combined));
    buffer_free(&of_split);
    buffer_free(&of_combined);
    arena_free(&split.arena);
    arena_free(&combined.arena);
}
