#include "proxy/filters/grpc_status.h"

#include "proxy/message/refusal.h"

typedef struct call_body {
    body_filter wrapper;
    request *req;
    bool has_ended;
    http_fields own_trailers;
} call_body;

/* `message` is printable ASCII with no `%`, so it needs no encoding. */
static void add_status(request *req, http_fields *fields, grpc_status status, span message) {
    memory_arena *arena = &req->arena;
    grpc_note_status(req, status);
    http_fields_add_named(fields, arena, SPAN("grpc-status"), arena_decimal(arena, status));
    http_fields_add_named(fields, arena, SPAN("grpc-message"),
                          arena_join(arena, SPAN("tlsfarm"), SPAN(": "), message));
}

static void add_refusal(request *req, http_fields *fields, refusal reason) {
    add_status(req, fields, refusal_grpc_status(reason), span_of(refusal_details(reason)));
}

static pull_status call_peek(body *outer, span *bytes) {
    call_body *self = CONTAINER_OF(outer, call_body, wrapper.body);
    request *req = self->req;
    pull_status pulled = self->has_ended ? PULL_END : body_peek(self->wrapper.source, bytes);
    if (self->has_ended || pulled == PULL_READY || pulled == PULL_WAIT)
        return pulled;
    self->has_ended = true;
    if (pulled == PULL_FAILED) {
        outer->trailers = &self->own_trailers;
        add_refusal(req, &self->own_trailers,
                    req->refusal != REFUSAL_NONE ? req->refusal : REFUSAL_ORIGIN_CLOSED);
    } else {
        grpc_status status;
        outer->trailers = self->wrapper.source->trailers;
        grpc_note_status(req, grpc_status_find(outer->trailers, &status) ? status : GRPC_UNKNOWN);
    }
    return PULL_END;
}

static void call_consume(body *outer, size_t size) {
    body_consume(CONTAINER_OF(outer, call_body, wrapper.body)->wrapper.source, size);
}

static void call_close(body_filter *wrapper) {
    (void)wrapper;
}

static call_body *wrap_body(request *req) {
    static const body_methods methods = {call_peek, call_consume};
    call_body *self = ARENA_NEW(&req->arena, call_body);
    self->wrapper = (body_filter){.body.methods = &methods, .close = call_close};
    self->req = req;
    return self;
}

/* gRPC's clients read the reason for an error only from a 200. */
static body_filter *replace_error(request *req, http_head *head) {
    if (req->refusal != REFUSAL_NONE)
        add_refusal(req, &head->fields, req->refusal);
    else
        add_status(req, &head->fields, grpc_status_of_error(head->status),
                   http_status_reason(head->status));
    head->status = 200;
    head->reason = SPAN("");
    head->content_length = 0;
    http_fields_set(&head->fields, &req->arena, HTTP_CONTENT_TYPE, SPAN("application/grpc"));
    call_body *empty = wrap_body(req);
    empty->has_ended = true;
    return &empty->wrapper;
}

static body_filter *follow_call(const filter_call *call) {
    request *req = call->req;
    http_head *head = call->head;
    if (!grpc_is_call(req))
        return NULL;
    if (call->is_local && head->status >= 400)
        return replace_error(req, head);

    grpc_status status;
    if (grpc_status_find(&head->fields, &status)) {
        grpc_note_status(req, status);
    } else if (head->status != 200 || head->content_length == 0 || !grpc_is_message(head)) {
        grpc_note_status(req, grpc_status_assumed(head->status));
    } else {
        head->content_length = HTTP_LENGTH_UNKNOWN; /* HTTP/1 has trailers only after chunks */
        return &wrap_body(req)->wrapper;
    }
    return NULL;
}

const filter grpc_status_filter = {.name = "grpc_status", .apply = follow_call};
