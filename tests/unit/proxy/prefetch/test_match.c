#include "proxy/prefetch/match.h"

#include "tests/unit/proxy/prefetch/fixture.h"

/* Frees both. */
static bool have_one_key(request a, request b) {
    const char *names[] = {"X-Api-Key"};
    prefetch_options rules = {.match_headers = {names, 1}};
    bool same = span_equal(match_key(&a.arena, &a, &rules), match_key(&b.arena, &b, &rules));
    arena_free(&a.arena);
    arena_free(&b.arena);
    return same;
}

static bool is_one_user(const char *first, const char *second) {
    return have_one_key(request_from("192.0.2.1", first), request_from("192.0.2.1", second));
}

static bool fits(const char *reply_lines, const char *fetched_lines, const char *asked_lines) {
    request req = request_from("192.0.2.1", asked_lines);
    req.client.session_handle = SPAN("b");
    http_head head = {.status = 200, .fields = fields_from(&req.arena, reply_lines)};
    match_variant fetched = {fields_from(&req.arena, fetched_lines), .session_handle = SPAN("a")};
    bool result = match_reply_is_usable(&head) && match_reply_fits(&head, &fetched, &req);
    arena_free(&req.arena);
    return result;
}

TEST(test_credentials_tell_users_at_one_address_apart) {
    CU_ASSERT_TRUE(is_one_user("Cookie: a=1\nAccept: text/html", "Cookie: a=1\nAccept: image/*"));
    CU_ASSERT_FALSE(is_one_user("Cookie: a=1", "Cookie: a=2"));
    CU_ASSERT_FALSE(is_one_user("Cookie: a=1", ""));
    CU_ASSERT_FALSE(is_one_user("Authorization: a", "Authorization: b"));
    CU_ASSERT_FALSE(is_one_user("Cookie: a", "Authorization: a"));
    CU_ASSERT_FALSE(is_one_user("x-api-key: a", "X-Api-Key: b"));
}

TEST(test_cookie_order_counts_only_within_a_name) {
    CU_ASSERT_TRUE(is_one_user("Cookie: a=1; b=2", "Cookie: b=2\nCookie: a=1"));
    CU_ASSERT_FALSE(is_one_user("Cookie: a=1; a=2", "Cookie: a=2; a=1"));
}

TEST(test_address_certificate_and_origin_are_in_the_key) {
    CU_ASSERT_FALSE(have_one_key(request_from("192.0.2.1", ""), request_from("192.0.2.2", "")));
    request others[5];
    for (size_t i = 0; i < COUNT_OF(others); i++)
        others[i] = request_from("192.0.2.1", "");
    others[0].client.certificate = SPAN(":a:");
    others[1].is_https = false;
    others[2].forwarded_for = SPAN("192.0.2.9");
    others[3].host = SPAN("other.example");
    others[4].port = 8443;
    for (size_t i = 0; i < COUNT_OF(others); i++)
        CU_ASSERT_FALSE(have_one_key(request_from("192.0.2.1", ""), others[i]));
}

TEST(test_only_the_headers_in_vary_must_be_equal) {
    CU_ASSERT_TRUE(fits("Vary: A", "A: 1\nB: 1", "a: 1\nB: 2"));
    CU_ASSERT_FALSE(fits("Vary: A\nVary: b", "A: 1\nB: 1", "A: 1\nB: 2"));
    CU_ASSERT_FALSE(fits("Vary: A", "A:", ""));
    CU_ASSERT_FALSE(fits("Vary: A, *", "", ""));
    CU_ASSERT_FALSE(fits("Vary: Tlsfarm-Session", "", ""));
}

TEST(test_compressed_reply_needs_a_client_that_can_read_it) {
    CU_ASSERT_TRUE(
        fits("Content-Encoding: br", "Accept-Encoding: br", "Accept-Encoding: gzip, br"));
    CU_ASSERT_FALSE(fits("Content-Encoding: br", "Accept-Encoding: br", "Accept-Encoding: gzip"));
}
