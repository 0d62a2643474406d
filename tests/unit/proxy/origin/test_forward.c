#include "proxy/origin/forward.h"
#include "tests/unit/proxy/fields.h"
#include "tests/unit/unit.h"

static const header_edits no_edits;

static request plain_request(const char *lines) {
    request req = {.authority = SPAN("a.test:8")};
    request_set_client(&req, &(client_identity){.peer_text = SPAN("192.0.2.1")});
    req.head.fields = fields_from(&req.arena, lines);
    return req;
}

TEST(test_origin_is_told_who_connected) {
    request req = plain_request("Via: 1.0 a\nVia: 1.1 b");
    req.head.version = HTTP_2;
    http_fields sent = forward_head(&req, &no_edits).fields;
    CHECK_SPAN(http_fields_get(&sent, HTTP_X_FORWARDED_FOR), "192.0.2.1");
    CHECK_SPAN(http_fields_get(&sent, HTTP_X_REAL_IP), "192.0.2.1");
    CHECK_SPAN(http_fields_get(&sent, HTTP_X_FORWARDED_PROTO), "http");
    CHECK_SPAN(http_fields_get(&sent, HTTP_X_FORWARDED_HOST), "a.test:8");
    CHECK_SPAN(http_fields_get(&sent, HTTP_VIA), "1.0 a, 1.1 b, 2 tlsfarm");
    CU_ASSERT_PTR_NULL(http_fields_find(&sent, HTTP_CLIENT_CERT));
    CU_ASSERT_EQUAL(req.head.fields.count, 2); /* a retry starts from the same request */
    arena_free(&req.arena);
}

TEST(test_origin_is_told_whom_a_trusted_proxy_named) {
    request req = plain_request("");
    req.forwarded_for = req.remote_addr_text = SPAN("198.51.100.7");
    req.is_https = true;
    http_fields sent = forward_head(&req, &no_edits).fields;
    CHECK_SPAN(http_fields_get(&sent, HTTP_X_FORWARDED_FOR), "198.51.100.7, 192.0.2.1");
    CHECK_SPAN(http_fields_get(&sent, HTTP_X_REAL_IP), "198.51.100.7");
    CHECK_SPAN(http_fields_get(&sent, HTTP_X_FORWARDED_PROTO), "https");
    arena_free(&req.arena);
}

TEST(test_trailers_cannot_say_what_a_head_may_not) {
    request req = plain_request("");
    http_fields trailers = fields_from(
        &req.arena, "Host: b\nX-Real-IP: c\nX-Sum: 1\nX-Forwarded-User: d\nClient_Cert: e");
    req.body = &(body){.trailers = &trailers};
    http_fields sent = forward_trailers(&req, &no_edits);
    REQUIRE(sent.count == 1);
    CHECK_SPAN(sent.items[0].name, "X-Sum");
    arena_free(&req.arena);
}
