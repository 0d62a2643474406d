#include "proxy/origin/forward.h"

#include "base/http/http1_writer.h"
#include "proxy/options.h"
#include "proxy/steps/request_check.h"

static void add_forwarded_fields(http_fields *fields, request *req) {
    static const span via[] = {[HTTP_1_1] = SPAN_INIT("1.1 tlsfarm"),
                               [HTTP_1_0] = SPAN_INIT("1.0 tlsfarm"),
                               [HTTP_2] = SPAN_INIT("2 tlsfarm")};
    const client_identity *who = &req->client;
    memory_arena *arena = &req->arena;
    http_fields_add(fields, arena, HTTP_X_FORWARDED_FOR,
                    req->forwarded_for.size > 0
                        ? arena_join(arena, req->forwarded_for, SPAN(", "), who->peer_text)
                        : who->peer_text);
    http_fields_add(fields, arena, HTTP_X_FORWARDED_PROTO,
                    who->is_tls ? SPAN("https") : SPAN("http"));
    http_fields_add(fields, arena, HTTP_X_FORWARDED_HOST, req->authority);
    if (who->certificate.size > 0)
        http_fields_add(fields, arena, HTTP_CLIENT_CERT, who->certificate);
    if (who->session_handle.size > 0)
        http_fields_add(fields, arena, HTTP_TLSFARM_SESSION, who->session_handle);

    span ours = via[req->head.version];
    if (http_fields_find(fields, HTTP_VIA)) {
        ours = arena_join(arena, http_fields_joined(fields, arena, SPAN("Via")), SPAN(", "), ours);
        http_fields_remove(fields, HTTP_VIA);
    }
    http_fields_add(fields, arena, HTTP_VIA, ours);
}

static void add_connection_fields(http_fields *fields, request *req) {
    memory_arena *arena = &req->arena;
    if (req->upgrade.size > 0) {
        http_fields_add(fields, arena, HTTP_CONNECTION, SPAN("Upgrade"));
        http_fields_add(fields, arena, HTTP_UPGRADE, req->upgrade);
    } else if (req->accepts_trailers) {
        http_fields_add(fields, arena, HTTP_CONNECTION, SPAN("TE"));
        http_fields_add(fields, arena, HTTP_TE, SPAN("trailers"));
    }
}

/* The same fields in an array of their own, so that the request stays as it is. */
static http_fields fields_to_change(const http_fields *fields, memory_arena *arena) {
    enum { USUAL_ADDITIONS = 6 };
    http_fields own = {.count = fields->count, .capacity = fields->count + USUAL_ADDITIONS};
    own.items = arena_alloc(arena, own.capacity * sizeof(http_field));
    if (fields->count > 0)
        memcpy(own.items, fields->items, fields->count * sizeof(http_field));
    return own;
}

void forward_write_head(buffer *out, request *req) {
    http_head head = req->head;
    head.fields = fields_to_change(&req->head.fields, &req->arena);
    add_forwarded_fields(&head.fields, req);
    header_edits_apply(&req->route->request_headers, &head.fields, &req->arena);
    add_connection_fields(&head.fields, req);
    http1_write_request(out, &head);

    /* RFC 9110 §8.6: a method that expects content says so when there is none. */
    if (req->body)
        http1_end_head(out, head.content_length);
    else if (head.content_length == 0 || span_equal(head.method, SPAN("POST")) ||
             span_equal(head.method, SPAN("PUT")) || span_equal(head.method, SPAN("PATCH")))
        http1_end_head(out, 0);
    else
        http1_end_head_unframed(out);
}

void forward_write_trailers(buffer *out, request *req) {
    http_fields passing = {0};
    const http_fields *trailers = req->body->trailers;
    /* An origin may merge trailers into the head, so none that the proxy understands or edits may
     * pass (RFC 9110 §6.5.1). */
    for (size_t i = 0; trailers && i < trailers->count; i++) {
        const http_field *field = &trailers->items[i];
        if (field->id == HTTP_OTHER && !request_field_is_forged(field) &&
            !header_edits_touch(&req->route->request_headers, field->name))
            http_fields_append(&passing, &req->arena, *field);
    }
    http1_write_last_chunk(out, &passing);
}
