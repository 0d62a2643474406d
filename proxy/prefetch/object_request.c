#include "proxy/prefetch/object_request.h"

#include "proxy/prefetch/cookies.h"

/* Headers that describe the page or the navigation, and so are not sent for an object. */
static const char *const page_only_names[] = {
    "Cache-Control",
    "Content-Encoding",
    "Content-Type",
    "Cookie",
    "Expect",
    "Idempotency-Key",
    "If-Match",
    "If-Modified-Since",
    "If-None-Match",
    "If-Range",
    "If-Unmodified-Since",
    "Origin",
    "Pragma",
    "Priority",
    "Range",
    "Referer",
    "Sec-Fetch-User",
    "Upgrade-Insecure-Requests",
};

static bool contains(span text, span part) {
    return text.size > 0 && memmem(text.data, text.size, part.data, part.size) != NULL;
}

/* Chromium names the same image formats in a page's Accept as in an image's, so they are copied
 * from the page's. Firefox has sent one fixed list since version 128. Any other browser gets no
 * format that it did not name. */
static span predict_image_accept(request *req, span page_accept) {
    if (contains(http_fields_get(&req->head.fields, HTTP_USER_AGENT), SPAN(" Firefox/")))
        return SPAN("image/avif,image/webp,image/png,image/svg+xml,image/*;q=0.8,*/*;q=0.5");
    span formats = SPAN("image/svg+xml,image/*,*/*;q=0.8"), type;
    char *accept = arena_alloc(&req->arena, page_accept.size + 1 + formats.size);
    size_t size = 0;
    while (http_list_next(&page_accept, &type)) {
        if (span_starts_with(type, SPAN("image/"))) {
            memcpy(accept + size, type.data, type.size);
            size += type.size;
            accept[size++] = ',';
        }
    }
    memcpy(accept + size, formats.data, formats.size);
    return span_make(accept, size + formats.size);
}

static void predict_accept(request *req, object_kind kind) {
    span accept = http_fields_get(&req->head.fields, HTTP_ACCEPT);
    /* A client that does not ask for HTML by name asks for everything in the same way. */
    if (!contains(accept, SPAN("text/html")))
        return;
    if (kind == OBJECT_IMAGE)
        accept = predict_image_accept(req, accept);
    else
        accept = kind == OBJECT_STYLE ? SPAN("text/css,*/*;q=0.1") : SPAN("*/*");
    http_fields_set(&req->head.fields, &req->arena, HTTP_ACCEPT, accept);
}

/* Referrer Policy §3, for a request to the same origin. */
static void predict_referer(request *req, const http_fields *page_reply, span origin) {
    span policies = http_fields_joined(page_reply, &req->arena, SPAN("Referrer-Policy"));
    span policy = SPAN(""), next;
    while (http_list_next(&policies, &next))
        policy = next;
    if (span_equal_nocase(policy, SPAN("no-referrer")))
        return;
    bool hides_path = span_equal_nocase(policy, SPAN("origin")) ||
                      span_equal_nocase(policy, SPAN("strict-origin"));
    span target = hides_path ? SPAN("/") : req->head.target;
    http_fields_add(&req->head.fields, &req->arena, HTTP_REFERER,
                    arena_join(&req->arena, origin, SPAN(""), target));
}

/* Does nothing unless the client sent this header. */
static void replace_named(request *req, span name, const char *value) {
    if (!http_fields_joined(&req->head.fields, &req->arena, name).data)
        return;
    http_fields_remove_named(&req->head.fields, name);
    http_fields_add_named(&req->head.fields, &req->arena, name, span_of(value));
}

request *object_request_create(request *page) {
    request *req = request_clone(page);
    if (!page->auth)
        return req;
    http_fields sent = http_fields_copy(&page->auth->sent_credentials, &req->arena);
    http_fields_remove(&req->head.fields, HTTP_AUTHORIZATION);
    http_fields_remove(&req->head.fields, HTTP_COOKIE);
    for (size_t i = 0; i < sent.count; i++)
        http_fields_append(&req->head.fields, &req->arena, sent.items[i]);
    return req;
}

void object_request_predict(request *req, const http_fields *page_reply,
                            const embedded_object *object, int64_t now_s) {
    memory_arena *arena = &req->arena;
    http_fields *fields = &req->head.fields;
    span origin = arena_join(arena, request_scheme(req), SPAN("://"), req->authority);
    span cookies = cookies_predict(arena, req, page_reply, object->target, now_s);

    for (size_t i = 0; i < COUNT_OF(page_only_names); i++)
        http_fields_remove_named(fields, span_of(page_only_names[i]));
    if (cookies.size > 0)
        http_fields_add(fields, arena, HTTP_COOKIE, cookies);
    predict_accept(req, object->kind);
    predict_referer(req, page_reply, origin);
    replace_named(req, SPAN("Sec-Fetch-Site"), "same-origin");
    replace_named(req, SPAN("Sec-Fetch-Mode"), object->is_cors ? "cors" : "no-cors");
    replace_named(req, SPAN("Sec-Fetch-Dest"), object->destination);
    /* The Fetch Standard sends no Origin to the same origin; Chromium does. */
    if (object->is_cors && contains(http_fields_get(fields, HTTP_USER_AGENT), SPAN("Chrome/")))
        http_fields_add_named(fields, arena, SPAN("Origin"), origin);

    req->is_speculative = true;
    req->head.method = SPAN("GET");
    req->head.target = arena_copy(arena, object->target);
    req->sent_target = req->origin_target = req->partition = (span){0};
    req->captures = NULL;
    req->id = NULL;
}
