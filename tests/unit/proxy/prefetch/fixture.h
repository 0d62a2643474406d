/* Requests and replies for the tests of prefetch, with no worker behind them. */
#pragma once

#include "proxy/http/request.h"
#include "tests/unit/unit.h"

/* `lines` is like "Name: value\nName: value". */
static inline http_fields fields_from(arena *pool, const char *lines) {
    http_fields fields = {0};
    for (span rest = span_of(lines); rest.size > 0;) {
        span value = span_cut(&rest, '\n'), name = span_cut(&value, ':');
        http_fields_add_named(&fields, pool, name, span_trim(value));
    }
    return fields;
}

/* GET https://example.com/dir/page. Free its arena. */
static inline request request_from(const char *peer, const char *lines) {
    request asked = {.client.is_tls = true,
                     .head = {.method = SPAN("GET"), .target = SPAN("/dir/page")},
                     .authority = SPAN("example.com"),
                     .host = SPAN("example.com")};
    REQUIRE(address_from_host(&asked.client.peer, span_of(peer), 1));
    asked.head.fields = fields_from(&asked.arena, lines);
    return asked;
}
