#include "proxy/origin/reuse.h"
#include "tests/unit/proxy/fields.h"
#include "tests/unit/unit.h"

static const pool_options usual = {.idle_timeout_ms = 60000};

static uint64_t idle_ms(request req, const char *request_lines, const char *reply_lines,
                        const pool_options *options) {
    req.head.fields = fields_from(&req.arena, request_lines);
    http_fields reply_fields = fields_from(&req.arena, reply_lines);
    uint64_t result = reuse_idle_ms(&req, &reply_fields, options);
    arena_free(&req.arena);
    return result;
}

static const request get = {.head.method = SPAN_INIT("GET")};

TEST(test_connection_is_dropped_well_before_the_origin_would) {
    CU_ASSERT_EQUAL(idle_ms(get, "", "", &usual), 60000);
    CU_ASSERT_EQUAL(idle_ms(get, "", "Keep-Alive: max=5, Timeout=4", &usual), 3000);
    CU_ASSERT_EQUAL(idle_ms(get, "", "Keep-Alive: timeout=0", &usual), 0);
    CU_ASSERT_EQUAL(idle_ms(get, "", "Keep-Alive: timeout=soon", &usual), 60000);
    CU_ASSERT_EQUAL(idle_ms(get, "", "Keep-Alive: timeout=18446744073709551615", &usual), 60000);
}

TEST(test_connection_that_belongs_to_one_client_is_not_kept) {
    CU_ASSERT_EQUAL(idle_ms(get, "Authorization: Basic a", "", &usual), 60000);
    CU_ASSERT_EQUAL(idle_ms(get, "Authorization: Basic a\nAuthorization: ntlm b", "", &usual), 0);
    CU_ASSERT_EQUAL(idle_ms(get, "Authorization: Negotiate b", "", &usual), 0);
    pool_options announcing = {.idle_timeout_ms = 60000, .proxy_protocol = true};
    CU_ASSERT_EQUAL(idle_ms(get, "", "", &announcing), 0);
}

TEST(test_connection_is_not_kept_after_a_body_that_the_origin_may_not_have_read) {
    body content = {0};
    CU_ASSERT_EQUAL(
        idle_ms((request){.head.method = SPAN("GET"), .body = &content}, "", "", &usual), 0);
    CU_ASSERT_EQUAL(
        idle_ms((request){.head.method = SPAN("PUT"), .body = &content}, "", "", &usual), 60000);
}
