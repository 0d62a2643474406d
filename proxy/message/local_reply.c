#include "proxy/message/local_reply.h"

typedef struct made_reply {
    http_reply reply;
    http_head head;
    span unsent;
} made_reply;

static pull_status made_head(http_reply *reply, http_head **head) {
    *head = &CONTAINER_OF(reply, made_reply, reply)->head;
    return PULL_READY;
}

static void made_close(http_reply *reply) {
    (void)reply;
}

static pull_status made_peek(body *source, span *bytes) {
    *bytes = CONTAINER_OF(source, made_reply, reply.body)->unsent;
    return bytes->size > 0 ? PULL_READY : PULL_END;
}

static void made_consume(body *source, size_t size) {
    made_reply *made = CONTAINER_OF(source, made_reply, reply.body);
    made->unsent = span_after(made->unsent, size);
}

http_reply *local_reply(request *req, const http_head *head, span content) {
    static const reply_methods methods = {made_head, made_close};
    static const body_methods content_methods = {made_peek, made_consume};
    made_reply *made = arena_alloc(&req->arena, sizeof *made);
    *made = (made_reply){
        {.methods = &methods, .body.methods = &content_methods, .is_local = true}, *head, content};
    made->head.content_length =
        http_status_allows_body(head->status) ? content.size : HTTP_LENGTH_UNKNOWN;
    request_date_reply(req, &made->head.fields);
    return &made->reply;
}

http_reply *local_reply_error(request *req, unsigned status, const char *error_type,
                              const char *details) {
    memory_arena *arena = &req->arena;
    http_head head = {.status = status};
    http_fields_add(&head.fields, arena, HTTP_CONTENT_TYPE, SPAN("text/plain; charset=utf-8"));
    http_fields_add(&head.fields, arena, HTTP_CACHE_CONTROL, SPAN("no-store"));
    http_fields_add(&head.fields, arena, HTTP_PROXY_STATUS,
                    arena_printf(arena, "tlsfarm; error=%s; details=\"%s\"", error_type, details));
    span reason = http_status_reason(status);
    return local_reply(req, &head,
                       arena_printf(arena, "%u %.*s: %s\n", status, SPAN_ARG(reason), details));
}
