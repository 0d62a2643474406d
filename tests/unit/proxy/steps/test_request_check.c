#include "base/http/http1_writer.h"
#include "proxy/steps/request_check.h"
#include "tests/unit/proxy/fields.h"
#include "tests/unit/unit.h"

static bool is_in_test_net_1(requester *peer, const generation *settings, const address *source) {
    (void)peer, (void)settings;
    return span_starts_with(address_host_bytes(source), SPAN("\xc0\x00\x02"));
}

static const requester_methods methods = {.is_trusted_proxy = is_in_test_net_1};
static requester front = {&methods};
static body content;

static request post_from(const char *peer, const char *target, const char *lines) {
    client_identity client = {.peer_text = span_of(peer)};
    REQUIRE(address_from_host(&client.peer, client.peer_text, 1) &&
            address_from_host(&client.local, SPAN("192.0.2.200"), 8080));
    request req = {.requester = &front,
                   .body = &content,
                   .head = {.method = SPAN("POST"), .target = span_of(target)}};
    request_set_client(&req, &client);
    req.head.fields = fields_from(&req.arena, lines);
    return req;
}

static refusal verdict(const char *target, const char *lines) {
    request req = post_from("198.51.100.1", target, lines);
    refusal reason = request_check(&req);
    arena_free(&req.arena);
    return reason;
}

static void check_passes_as(const char *lines, const char *expected_fields, const char *upgrade) {
    request req = post_from("198.51.100.1", "/", lines);
    CU_ASSERT_EQUAL(request_check(&req), REFUSAL_NONE);
    buffer written = {0};
    http1_write_request(&written, &req.head);
    CHECK_SPAN(span_after(buffer_span(&written), strlen("POST / HTTP/1.1\r\nHost: a\r\n")),
               expected_fields);
    CHECK_SPAN(req.upgrade, upgrade);
    buffer_free(&written);
    arena_free(&req.arena);
}

TEST(test_request_needs_one_host_and_a_path) {
    CU_ASSERT_EQUAL(verdict("/", "Host: a"), REFUSAL_NONE);
    CU_ASSERT_EQUAL(verdict("https://b", "Host: a"), REFUSAL_NONE);
    CU_ASSERT_EQUAL(verdict("/", ""), REFUSAL_BAD_HOST);
    CU_ASSERT_EQUAL(verdict("/", "Host: a\nHost: a"), REFUSAL_BAD_HOST);
    CU_ASSERT_EQUAL(verdict("/", "Host: a:65536\nX-Real-IP: b"), REFUSAL_BAD_HOST);
    CU_ASSERT_EQUAL(verdict("*", "Host: a"), REFUSAL_BAD_TARGET);
    CU_ASSERT_EQUAL(verdict("ftp://b/", "Host: a"), REFUSAL_BAD_TARGET);
}

TEST(test_only_one_expectation_is_left) {
    check_passes_as("Host: a\nExpect:", "", "");
    check_passes_as("Host: a\nExpect: 100-Continue\nExpect: 100-continue",
                    "Expect: 100-continue\r\n", "");
    CU_ASSERT_EQUAL(verdict("/", "Host: a\nExpect: 100-continue, more"), REFUSAL_EXPECTATION);
}

TEST(test_hop_by_hop_and_forged_fields_are_removed) {
    check_passes_as("Host: a\nConnection: B, Host\nb: 1\nC: 2\nTE: gzip", "C: 2\r\n", "");
    check_passes_as("Host: a\nX-Forwarded-Port: 1\nx_real_ip: b\nProxy: c\nProxy-X: d",
                    "Proxy-X: d\r\n", "");
}

TEST(test_upgrade_is_offered_unless_it_could_hide_requests) {
    check_passes_as("Host: a\nConnection: upgrade\nUpgrade: tcp", "", "tcp");
    check_passes_as("Host: a\nUpgrade: tcp", "", "");
    check_passes_as("Host: a\nConnection: upgrade\nUpgrade: tcp, h2c", "", "");
}

static void check_believed(const char *peer, const char *lines, const char *expected) {
    request req = post_from(peer, "/", lines);
    CU_ASSERT_EQUAL(request_check(&req), REFUSAL_NONE);
    CHECK_SPAN(arena_printf(&req.arena, "%.*s asks %.*s://%.*s:%u", SPAN_ARG(req.remote_addr_text),
                            SPAN_ARG(request_scheme(&req)), SPAN_ARG(req.host), req.server_port),
               expected);
    arena_free(&req.arena);
}

TEST(test_only_a_trusted_proxy_names_client_scheme_host_and_port) {
    const char *claims = "Host: a\nX-Forwarded-For: 203.0.113.9\nX-Forwarded-Proto: https\n"
                         "X-Forwarded-Host: B.test:444\nX-Forwarded-Port: 8443";
    check_believed("198.51.100.1", claims, "198.51.100.1 asks http://a:8080");
    check_believed("192.0.2.1", claims, "203.0.113.9 asks https://b.test:8443");
}

TEST(test_port_follows_the_forwarded_url_when_it_is_not_named) {
    check_believed("192.0.2.1", "Host: a\nX-Forwarded-Proto: https",
                   "192.0.2.1 asks https://a:443");
    check_believed("192.0.2.1", "Host: a\nX-Forwarded-Host: b:81\nX-Forwarded-Port: 70000",
                   "192.0.2.1 asks http://b:81");
    check_believed("192.0.2.1", "Host: a\nX-Forwarded-For: 192.0.2.2",
                   "192.0.2.2 asks http://a:8080");
}
