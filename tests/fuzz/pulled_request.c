#include "tests/fuzz/pulled_request.h"

#include "proxy/pipeline/pipeline.h"
#include "tests/fuzz/proxy_rig.h"
#include "tests/fuzz/requests.h"

static void check_fields(const http_fields *fields) {
    for (size_t i = 0; fields && i < fields->count; i++) {
        const http_field *field = &fields->items[i];
        ASSERT(http_is_token(field->name) && http_is_field_value(field->value));
        ASSERT(field->id != HTTP_CONTENT_LENGTH && field->id != HTTP_TRANSFER_ENCODING);
    }
}

static bool has_body(const pulled_request *self) {
    return http_status_allows_body(self->head->status) &&
           !span_equal(self->req->head.method, SPAN("HEAD"));
}

static void pull_heads(pulled_request *self) {
    pull_status status = PULL_WAIT;
    for (http_head *head; !self->head && (status = reply_head(self->reply, &head)) == PULL_READY;) {
        ASSERT(head->status >= 100 && head->status <= 999);
        check_fields(&head->fields);
        self->head = reply_head_is_interim(head) ? NULL : head;
    }
    ASSERT(status == PULL_READY || status == PULL_WAIT);
}

static void pull_body(pulled_request *self) {
    body *source = &self->reply->body;
    pull_status status;
    for (span bytes; (status = body_peek(source, &bytes)) == PULL_READY;) {
        ASSERT(bytes.size > 0);
        buffer_append(&self->content, bytes);
        body_consume(source, bytes.size);
    }
    self->ending = status;
    uint64_t length = self->head->content_length, size = buffer_size(&self->content);
    ASSERT(size <= length);
    if (status == PULL_END) {
        ASSERT(length == HTTP_LENGTH_UNKNOWN || size == length);
        check_fields(source->trailers);
    }
}

static void pull(loop_task *reader) {
    pulled_request *self = CONTAINER_OF(reader, pulled_request, reader);
    if (self->is_stalled || self->ending != PULL_WAIT)
        return;
    pull_heads(self);
    if (self->head && has_body(self))
        pull_body(self);
    else if (self->head)
        self->ending = PULL_END;
}

static pull_status upload_peek(body *source, span *bytes) {
    static const char zeros[16 * KIB];
    size_t left = CONTAINER_OF(source, pulled_request, upload)->unsent_bytes;
    *bytes = span_make(zeros, MIN(left, sizeof zeros));
    return left > 0 ? PULL_READY : PULL_END;
}

static void upload_consume(body *source, size_t size) {
    CONTAINER_OF(source, pulled_request, upload)->unsent_bytes -= size;
}

void pulled_request_start(pulled_request *self, worker *serving, const http_head *head,
                          size_t upload_bytes) {
    static const body_methods upload_methods = {upload_peek, upload_consume};
    server_context *server = &serving->server;
    request *req = request_create(serving->loop, &server->dates, server_generation_now(server));
    *self = (pulled_request){.req = req,
                             .upload.methods = &upload_methods,
                             .unsent_bytes = upload_bytes,
                             .ending = PULL_WAIT};
    fuzz_set_client(req, &server_options_now(server)->listeners.items[0].at, SPAN(PROXY_RIG_PEER));
    req->head = http_head_copy(head, &req->arena);
    req->head.content_length = upload_bytes > 0 ? upload_bytes : HTTP_LENGTH_UNKNOWN;
    req->body = upload_bytes > 0 ? &self->upload : NULL;
    task_init(&self->reader, serving->loop, pull);
    self->reply = pipeline_start(&serving->pipeline, &server_settings_of(req->generation)->sites,
                                 req, &self->reader);
    task_defer(&self->reader);
}

void pulled_request_set_stalled(pulled_request *self, bool is_stalled) {
    self->is_stalled = is_stalled;
    if (self->req)
        task_defer(&self->reader);
}

bool pulled_request_has_whole_body(const pulled_request *self) {
    return self->ending == PULL_END && has_body(self);
}

void pulled_request_close(pulled_request *self) {
    if (!self->req)
        return;
    reply_close(self->reply);
    task_cancel(&self->reader);
    request_free(self->req);
    buffer_free(&self->content);
    self->req = NULL;
}
