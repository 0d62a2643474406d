#include "proxy/message/local_reply.h"

typedef struct local_reply_state {
    http_reply reply;
    http_head head;
    span unsent;
} local_reply_state;

static pull_status local_head(http_reply *reply, http_head **head) {
    *head = &CONTAINER_OF(reply, local_reply_state, reply)->head;
    return PULL_READY;
}

static void local_close(http_reply *reply) {
    (void)reply;
}

static pull_status local_peek(body *source, span *bytes) {
    *bytes = CONTAINER_OF(source, local_reply_state, reply.body)->unsent;
    return bytes->size > 0 ? PULL_READY : PULL_END;
}

static void local_consume(body *source, size_t size) {
    local_reply_state *self = CONTAINER_OF(source, local_reply_state, reply.body);
    self->unsent = span_after(self->unsent, size);
}

http_reply *local_reply(request *req, const http_head *head, span content) {
    static const reply_methods methods = {local_head, local_close};
    static const body_methods content_methods = {local_peek, local_consume};
    local_reply_state *self = arena_alloc(&req->arena, sizeof *self);
    *self = (local_reply_state){
        {.methods = &methods, .body.methods = &content_methods, .is_local = true}, *head, content};
    self->head.content_length =
        http_status_allows_body(head->status) ? content.size : HTTP_LENGTH_UNKNOWN;
    request_date_reply(req, &self->head.fields);
    return &self->reply;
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
