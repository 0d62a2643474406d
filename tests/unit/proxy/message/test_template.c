#include "base/config/config.h"
#include "base/core/random.h"
#include "base/http/url.h"
#include "proxy/message/template.h"
#include "tests/unit/unit.h"

static span expand(const char *text, request *req, template_place place) {
    config *file = config_from_text("test", SPAN("{}"));
    text_template parsed;
    fault why;
    REQUIRE(template_parse(file, text, place == PLACE_LOG, &parsed, &why));
    span result = arena_copy(&req->arena, template_expand(&parsed, req, place));
    config_close(file);
    return result;
}

static span random_text(memory_arena *arena, random_sequence *seed) {
    static const char *const pieces[] = {"/",   "\\",  "?",   "&",   "=",   "#", "@",
                                         ":",   ".",   "%",   "+",   "a",   ";", "<",
                                         "%2F", "%0d", "%26", "%23", "\xe9"};
    span text = SPAN("");
    for (uint64_t count = random_below(seed, 6); count > 0; count--)
        text = arena_join(arena, text, SPAN(""),
                          span_of(pieces[random_below(seed, COUNT_OF(pieces))]));
    return text;
}

static void check_stays_in_place(const char *name, request *req) {
    memory_arena *arena = &req->arena;
    url parts;
    span whole = expand(arena_printf(arena, "https://a.test%s", name).data, req, PLACE_URL);
    REQUIRE(http_is_target(whole) && url_split(whole, &parts));
    CHECK_SPAN(parts.authority, "a.test");

    span path = expand(arena_printf(arena, "/%s/%s", name, name).data, req, PLACE_URL);
    CU_ASSERT(http_is_target(path) && !span_has(path, '?') && !span_has(path, '\\') &&
              !span_starts_with(path, SPAN("//")));

    span query = expand(arena_printf(arena, "q=%s", name).data, req, PLACE_QUERY);
    CU_ASSERT(http_is_target(query) && !span_has(query, '&'));
    CU_ASSERT(http_is_field_value(expand(name, req, PLACE_HEADER)));
    CU_ASSERT(!span_has(expand(name, req, PLACE_PAGE), '<'));
}

TEST(test_no_value_leaves_the_place_where_it_stands) {
    random_sequence seed = {18};
    for (int round = 0; round < 500; round++) {
        request req = {0};
        regex_groups captures = {.items[1] = random_text(&req.arena, &seed)};
        req.captures = &captures;
        span header = random_text(&req.arena, &seed), decoded;
        http_fields_add_named(&req.head.fields, &req.arena, SPAN("X-A"), header);
        check_stays_in_place("$1", &req);
        check_stays_in_place("$http_x_a", &req);
        CU_ASSERT(url_decode(&req.arena, expand("$http_x_a", &req, PLACE_QUERY), &decoded) &&
                  span_equal(decoded, header));
        arena_free(&req.arena);
    }
}

TEST(test_dollar_signs_and_brackets) {
    request req = {.host = SPAN("h"), .captures = &(regex_groups){.items[1] = SPAN("one")}};
    http_fields_add(&req.head.fields, &req.arena, HTTP_COOKIE, SPAN("a=1; my-id=2"));
    CHECK_SPAN(expand("$$host $ $(host)s $12 $(cookie_my-id) $( $", &req, PLACE_KEY),
               "$host $ hs one2 2 $( $");
    arena_free(&req.arena);
}

TEST(test_log_has_a_dash_for_what_a_request_lacks) {
    request req = {.outcome = &(request_outcome){400, 7, 1234567, 86400000},
                   .cache_status = SPAN("other; hit, tlsfarm; fwd=stale; fwd-status=304")};
    CHECK_SPAN(expand("$status $request_time $time_iso8601 $upstream_cache_status $request $uri "
                      "$arg_a $upstream_addr $ssl_protocol",
                      &req, PLACE_LOG),
               "400 1.234 1970-01-02T00:00:00+00:00 REVALIDATED - - - - -");
    arena_free(&req.arena);
}
