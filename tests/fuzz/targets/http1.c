/* HTTP/1 framing, and what the proxy makes of a request's head. An input is one side of a
 * connection. It must frame alike however it is split, and alike again once we have rewritten it.
 */
#include "base/http/http1_reader.h"
#include "base/http/http1_writer.h"
#include "base/http/url.h"
#include "proxy/message/forged_fields.h"
#include "proxy/pipeline/route_match.h"
#include "proxy/steps/request_check.h"
#include "tests/fuzz/fuzz.h"

static const http1_limits tight = {.head_bytes = 1024, .field_count = 24, .target_bytes = 256};
static const http1_limits loose = {.head_bytes = MIB, .field_count = 100, .target_bytes = MIB};

typedef enum side { REQUESTS, RESPONSES, RESPONSES_TO_HEAD } side;

typedef struct reading {
    memory_arena *arena;
    side from;
    const http1_limits *limits;
    bool is_split, checks_requests;
    span rest;
    buffer in, body, rewritten;
} reading;

static bool feed(reading *self) {
    if (self->rest.size == 0)
        return false;
    buffer_append(&self->in, self->is_split ? fuzz_piece(self->arena, &self->rest) : self->rest);
    if (!self->is_split)
        self->rest = SPAN("");
    return true;
}

static void check_fields(const http_fields *fields) {
    for (size_t i = 0; i < fields->count; i++) {
        const http_field *field = &fields->items[i];
        ASSERT(http_is_token(field->name) && http_is_field_value(field->value));
        ASSERT(field->id == http_name_of(field->name));
        ASSERT(field->id != HTTP_CONTENT_LENGTH && field->id != HTTP_TRANSFER_ENCODING);
    }
}

/* The target that goes to the origin must lead to the same route when it is read again. */
static void check_route(memory_arena *arena, span target) {
    static route routes[] = {{.path = "/a/"}, {.path = "/a/b"}, {.path = "/c d/"}, {.exact = "/e"}};
    site owner = {.routes = {routes, COUNT_OF(routes)}};
    route_match_prepare(&owner, arena);
    request req = {.head.target = target};
    if (route_match(&owner, &req) == REFUSAL_NONE) {
        const route *found = req.route;
        target = req.head.target;
        ASSERT(http_is_target(target) && target.data[0] == '/');
        ASSERT(route_match(&owner, &req) == REFUSAL_NONE && req.route == found &&
               span_equal(req.head.target, target));
    }
    arena_free(&req.arena);
}

static void check_request(const http_head *head, bool has_body) {
    body present = {0};
    request req = {.body = has_body ? &present : NULL};
    req.head = http_head_copy(head, &req.arena);
    if (request_check(&req) == REFUSAL_NONE) {
        const http_fields *fields = &req.head.fields;
        for (size_t i = 0; i < fields->count; i++)
            ASSERT(!field_is_forged(&fields->items[i]) &&
                   !http_name_is_hop_by_hop(fields->items[i].id));
        if (req.authority.data)
            ASSERT(span_equal(http_fields_get(fields, HTTP_HOST), req.authority) &&
                   http_fields_find(fields, HTTP_HOST));
        if (!span_equal(req.head.target, SPAN("*")))
            check_route(&req.arena, req.head.target);
    }
    arena_free(&req.arena);
}

static bool read_body(reading *self, http1_reader *reader) {
    buffer_free(&self->body);
    for (;;) {
        span bytes;
        http1_status status = http1_read_body(reader, &self->in, &bytes);
        if (status == HTTP1_OK) {
            bytes = span_first(bytes, self->is_split ? 3 : SIZE_MAX);
            ASSERT(bytes.size > 0);
            buffer_append(&self->body, bytes);
            http1_consume_body(reader, &self->in, bytes.size);
        } else if (status != HTTP1_MORE) {
            return status == HTTP1_END;
        } else if (!feed(self)) {
            return reader->framing == HTTP1_UNTIL_CLOSE;
        }
    }
}

static void rewrite(reading *self, const http1_reader *reader, const http_head *head) {
    buffer *out = &self->rewritten;
    span content = buffer_span(&self->body);
    (self->from == REQUESTS ? http1_write_request : http1_write_response)(out, head);
    if (reader->framing == HTTP1_CHUNKED) {
        http1_end_head(out, HTTP_LENGTH_UNKNOWN);
        if (content.size > 0)
            http1_write_chunk(out, content);
        http1_write_last_chunk(out, &reader->trailers);
        return;
    }
    ASSERT(content.size == 0 || reader->framing == HTTP1_UNTIL_CLOSE ||
           content.size == head->content_length);
    if (head->content_length == HTTP_LENGTH_UNKNOWN)
        http1_end_head_unframed(out);
    else
        http1_end_head(out, head->content_length);
    buffer_append(out, content);
}

static bool read_message(reading *self) {
    http1_reader reader;
    if (self->from == REQUESTS)
        http1_reader_start_request(&reader, self->limits, self->arena);
    else
        http1_reader_start_response(&reader, self->limits, self->arena,
                                    self->from == RESPONSES_TO_HEAD);
    http_head head;
    http1_status status;
    while ((status = http1_read_head(&reader, &self->in, &head)) == HTTP1_MORE && feed(self))
        continue;
    if (status != HTTP1_OK) {
        ASSERT(status == HTTP1_MORE || reader.problem);
        return false;
    }
    ASSERT(head.fields.count <= self->limits->field_count);
    check_fields(&head.fields);
    if (self->checks_requests)
        check_request(&head, !http1_body_is_done(&reader));
    if (!read_body(self, &reader))
        return false;
    check_fields(&reader.trailers);
    rewrite(self, &reader, &head);
    return true;
}

/* Every whole message, as we would write it. */
static span read_all(reading self) {
    while (read_message(&self))
        continue;
    span rewritten = arena_copy(self.arena, buffer_span(&self.rewritten));
    buffer_free(&self.in);
    buffer_free(&self.body);
    buffer_free(&self.rewritten);
    return rewritten;
}

static void run(memory_arena *arena, span input) {
    side from = fuzz_digit(&input) % 3;
    span whole = read_all(
        (reading){arena, from, &tight, .checks_requests = from == REQUESTS, .rest = input});
    span split = read_all((reading){arena, from, &tight, .is_split = true, .rest = input});
    ASSERT(span_equal(split, whole));
    ASSERT(span_equal(read_all((reading){arena, from, &loose, .rest = whole}), whole));
}

const fuzz_target fuzzed = {.run = run};
