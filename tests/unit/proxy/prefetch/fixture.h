/* Requests and replies for the tests of prefetch, with no worker behind them. */
#pragma once

#include "proxy/message/request.h"
#include "tests/unit/proxy/fields.h"
#include "tests/unit/unit.h"

/* GET https://example.com/dir/page. Free its arena. */
static inline request request_from(const char *peer, const char *lines) {
    request req = {.is_https = true,
                   .head = {.method = SPAN("GET"), .target = SPAN("/dir/page")},
                   .authority = SPAN("example.com"),
                   .host = SPAN("example.com")};
    REQUIRE(address_from_host(&req.remote_addr, span_of(peer), 1));
    req.head.fields = fields_from(&req.arena, lines);
    return req;
}
