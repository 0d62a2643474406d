#include "proxy/peers/wire.h"

#include "base/core/cursor.h"

#define PEER_RESULT_NAME(id, name) name,
const char *const peer_result_names[] = {PEER_RESULTS(PEER_RESULT_NAME)};

enum { LENGTH_WIDTH = 3, SPARE_FIELDS = 4, REQUEST_ID_SIZE = 32 };

enum {
    FLAG_CACHED_ONLY = 1,
    FLAG_TLS = 2,
    FLAG_HTTPS = 4,
    FLAG_GUARDED = 8,
    FLAG_ACCEPTS_TRAILERS = 16,
    FLAG_SPECULATIVE = 32,
};

/* The request's texts, in their order on the wire. Those before the count may reach a header. */
static const size_t request_texts[] = {
    offsetof(request, authority),          offsetof(request, remote_addr_text),
    offsetof(request, forwarded_for),      offsetof(request, client.peer_text),
    offsetof(request, client.certificate), offsetof(request, client.session_handle),
    offsetof(request, client.server_name), offsetof(request, head.target),
    offsetof(request, sent_target),        offsetof(request, origin_target),
    offsetof(request, forwarded_extras),   offsetof(request, partition),
    offsetof(request, fallback_site_name), offsetof(request, user),
};
enum { HEADER_TEXT_COUNT = 6 };

/* ---- Writing ---- */

static void append_text(buffer *out, span text) {
    buffer_append_vector(out, text, LENGTH_WIDTH);
}

static void append_string(buffer *out, const char *text) {
    append_text(out, text ? span_of(text) : SPAN(""));
}

static void append_address(buffer *out, const address *at) {
    buffer_append_integer(out, address_port(at), 2);
    append_text(out, address_host_bytes(at));
}

static void append_fields(buffer *out, const http_fields *fields) {
    buffer_append_integer(out, fields->count, LENGTH_WIDTH);
    for (size_t i = 0; i < fields->count; i++) {
        append_text(out, fields->items[i].name);
        append_text(out, fields->items[i].value);
    }
}

void peer_request_write(buffer *out, const request *req, const peer_query *query) {
    unsigned flags = (query->is_cached_only ? FLAG_CACHED_ONLY : 0) |
                     (req->client.is_tls ? FLAG_TLS : 0) | (req->is_https ? FLAG_HTTPS : 0) |
                     (req->is_guarded ? FLAG_GUARDED : 0) |
                     (req->accepts_trailers ? FLAG_ACCEPTS_TRAILERS : 0) |
                     (req->is_speculative ? FLAG_SPECULATIVE : 0);
    buffer_append_integer(out, flags, 1);
    buffer_append_integer(out, req->head.version, 1);
    buffer_append_integer(out, req->server_port, 2);
    append_address(out, &req->remote_addr);
    append_address(out, &req->client.peer);
    append_address(out, &req->client.local);
    for (size_t i = 0; i < COUNT_OF(request_texts); i++)
        append_text(out, *(const span *)(const void *)((const char *)req + request_texts[i]));
    append_string(out, req->id);
    append_string(out, req->client.tls_version);
    append_string(out, req->client.subject);
    append_text(out, query->name);
    append_text(out, query->route_digest);
    append_fields(out, &req->head.fields);
}

void peer_head_write(buffer *out, const peer_answer *answer, const http_head *head) {
    buffer_append_integer(out, answer->result, 1);
    buffer_append_integer(out, answer->age_fraction_ms, 2);
    buffer_append_integer(out, answer->purge_digest, 8);
    if (!head)
        return;
    buffer_append_integer(out, head->status, 2);
    buffer_append_integer(out, head->content_length, 8);
    append_text(out, head->reason);
    append_fields(out, &head->fields);
}

void peer_trailers_write(buffer *out, const http_fields *trailers) {
    append_fields(out, trailers ? trailers : &(http_fields){0});
}

/* ---- Reading ---- */

static span take_text(cursor *at) {
    return cursor_vector(at, LENGTH_WIDTH);
}

static const char *take_string(cursor *at, memory_arena *arena) {
    span text = take_text(at);
    return text.size > 0 ? arena_copy(arena, text).data : NULL;
}

static address take_address(cursor *at) {
    uint16_t port = (uint16_t)cursor_integer(at, 2);
    return address_from_bytes(take_text(at), port);
}

/* Fields come last in every payload. Framing is never among them. */
static bool take_fields(cursor *at, http_fields *fields, memory_arena *arena) {
    size_t count = (size_t)cursor_integer(at, LENGTH_WIDTH);
    if (at->failed || count > at->rest.size / LENGTH_WIDTH / 2)
        return false;
    size_t capacity = count > 0 ? count + SPARE_FIELDS : 0;
    *fields = (http_fields){arena_alloc(arena, capacity * sizeof(http_field)), count, capacity};
    for (http_field *field = fields->items; field < fields->items + count; field++) {
        field->name = take_text(at);
        field->value = take_text(at);
        if (!http_is_token(field->name) || !http_is_field_value(field->value))
            return false;
        field->id = http_name_of(field->name);
        if (field->id == HTTP_CONTENT_LENGTH || field->id == HTTP_TRANSFER_ENCODING)
            return false;
    }
    return !at->failed && at->rest.size == 0;
}

static bool is_path(span target) {
    return span_starts_with(target, SPAN("/")) && http_is_target(target);
}

static bool take_request_texts(cursor *at, request *req) {
    for (size_t i = 0; i < COUNT_OF(request_texts); i++) {
        span *text = (span *)(void *)((char *)req + request_texts[i]);
        *text = take_text(at);
        if (i < HEADER_TEXT_COUNT && text->size > 0 && !http_is_field_value(*text))
            return false;
    }
    if (req->sent_target.size == 0)
        req->sent_target = (span){0};
    if (req->origin_target.size == 0)
        req->origin_target = (span){0};
    req->id = take_string(at, &req->arena);
    req->client.tls_version = take_string(at, &req->arena);
    req->client.subject = take_string(at, &req->arena);
    return is_path(req->head.target) && (!req->origin_target.data || is_path(req->origin_target)) &&
           (!req->id || strlen(req->id) == REQUEST_ID_SIZE) &&
           request_set_authority(req, req->authority);
}

bool peer_request_read(request *req, peer_query *query, span payload) {
    cursor at = cursor_over(arena_copy(&req->arena, payload));
    uint64_t flags = cursor_integer(&at, 1), version = cursor_integer(&at, 1);
    query->is_cached_only = flags & FLAG_CACHED_ONLY;
    req->client.is_tls = flags & FLAG_TLS;
    req->is_https = flags & FLAG_HTTPS;
    req->is_guarded = flags & FLAG_GUARDED;
    req->accepts_trailers = flags & FLAG_ACCEPTS_TRAILERS;
    req->is_speculative = flags & FLAG_SPECULATIVE;
    req->is_from_peer = true;
    req->head.method = SPAN("GET");
    req->head.version = (http_version)MIN(version, HTTP_3);
    req->server_port = (uint16_t)cursor_integer(&at, 2);
    req->remote_addr = take_address(&at);
    req->client.peer = take_address(&at);
    req->client.local = take_address(&at);
    if (!take_request_texts(&at, req))
        return false;
    query->name = take_text(&at);
    query->route_digest = take_text(&at);
    return take_fields(&at, &req->head.fields, &req->arena);
}

bool peer_head_read(peer_answer *answer, http_head *head, memory_arena *arena, span payload) {
    cursor at = cursor_over(arena_copy(arena, payload));
    uint64_t result = cursor_integer(&at, 1);
    answer->result = (peer_result)MIN(result, PEER_FAILED);
    answer->age_fraction_ms = (uint16_t)cursor_integer(&at, 2);
    answer->purge_digest = cursor_integer(&at, 8);
    if (!peer_answer_has_head(answer))
        return !at.failed;
    *head = (http_head){.status = (unsigned)cursor_integer(&at, 2)};
    head->content_length = cursor_integer(&at, 8);
    head->reason = take_text(&at);
    return head->status >= 100 && head->status <= 999 && head->status != 101 &&
           http_is_field_value(head->reason) && take_fields(&at, &head->fields, arena);
}

bool peer_trailers_read(http_fields *trailers, memory_arena *arena, span payload) {
    cursor at = cursor_over(arena_copy(arena, payload));
    return take_fields(&at, trailers, arena);
}
