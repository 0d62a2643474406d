/* Messages for the cache's tests, written as text with one `Name: value` to a line. */
#pragma once

#include "base/http/http_date.h"
#include "proxy/message/request.h"
#include "tests/unit/proxy/fields.h"
#include "tests/unit/unit.h"

/* The tests' present, and two dates before it. */
#define NOW_MS INT64_C(1700000000000)
#define NOW_TEXT "Tue, 14 Nov 2023 22:13:20 GMT"
#define MINUTE_AGO "Tue, 14 Nov 2023 22:12:20 GMT"
#define YEAR_AGO "Mon, 14 Nov 2022 22:13:20 GMT"

static inline span fields_as_text(memory_arena *arena, const http_fields *fields) {
    span text = SPAN("");
    for (size_t i = 0; i < fields->count; i++)
        text = arena_printf(arena, "%s%s%.*s: %.*s", text.data, i > 0 ? "\n" : "",
                            SPAN_ARG(fields->items[i].name), SPAN_ARG(fields->items[i].value));
    return text;
}

static inline http_head response_from(memory_arena *arena, unsigned status, const char *lines) {
    return (http_head){.status = status, .fields = fields_from(arena, lines)};
}

/* A GET over TLS to example.com. Free its arena. */
static inline request request_from(const char *target, const char *lines) {
    request req = {.is_https = true,
                   .head = {.method = SPAN("GET"), .target = span_of(target)},
                   .authority = SPAN("example.com"),
                   .host = SPAN("example.com")};
    req.head.fields = fields_from(&req.arena, lines);
    return req;
}

/* For tables of cases: names the row that failed. */
#define CHECK_CASE(condition, row_text) CHECK_SPAN((condition) ? SPAN("") : span_of(row_text), "")
