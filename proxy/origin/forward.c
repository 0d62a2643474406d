#include "proxy/origin/forward.h"

#include "proxy/message/forged_fields.h"

static void add_forwarded_fields(http_fields *fields, request *req) {
    static const span via[] = {[HTTP_1_1] = SPAN_INIT("1.1 tlsfarm"),
                               [HTTP_1_0] = SPAN_INIT("1.0 tlsfarm"),
                               [HTTP_2] = SPAN_INIT("2 tlsfarm"),
                               [HTTP_3] = SPAN_INIT("3 tlsfarm")};
    const client_identity *who = &req->client;
    memory_arena *arena = &req->arena;
    http_fields_add(fields, arena, HTTP_X_FORWARDED_FOR,
                    req->forwarded_for.size > 0
                        ? arena_join(arena, req->forwarded_for, SPAN(", "), who->peer_text)
                        : who->peer_text);
    http_fields_add(fields, arena, HTTP_X_REAL_IP, req->remote_addr_text);
    http_fields_add(fields, arena, HTTP_X_FORWARDED_PROTO, request_scheme(req));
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

/* The same fields in an array of their own, so that the request stays as it is. */
static http_fields fields_to_change(const http_fields *fields, memory_arena *arena) {
    enum { USUAL_ADDITIONS = 7 };
    http_fields own = {.count = fields->count, .capacity = fields->count + USUAL_ADDITIONS};
    own.items = arena_alloc(arena, own.capacity * sizeof(http_field));
    if (fields->count > 0)
        memcpy(own.items, fields->items, fields->count * sizeof(http_field));
    return own;
}

http_head forward_head(request *req, const header_edits *edits) {
    http_head head = req->head;
    head.target = request_origin_target(req);
    head.fields = fields_to_change(&req->head.fields, &req->arena);
    add_forwarded_fields(&head.fields, req);
    header_edits_apply(edits, &head.fields, req);
    return head;
}

http_fields forward_trailers(request *req, const header_edits *edits) {
    http_fields passing = {0};
    const http_fields *trailers = req->body->trailers;
    /* An origin may merge trailers into the head, so none that the proxy understands or edits may
     * pass (RFC 9110 §6.5.1). */
    for (size_t i = 0; trailers && i < trailers->count; i++) {
        const http_field *field = &trailers->items[i];
        if (field->id == HTTP_OTHER && !field_is_forged(field) &&
            !(req->auth_fields && field_names_cover(req->auth_fields, field->name)) &&
            !header_edits_touch(edits, field->name))
            http_fields_append(&passing, &req->arena, *field);
    }
    return passing;
}
