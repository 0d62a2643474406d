#include "proxy/server/event_streams.h"

typedef struct event_stream {
    http_reply reply;
    http_reply *source;
    list link; /* in the server's `event_streams`, until it is cut short */
} event_stream;

static pull_status stream_peek(body *outer, span *bytes) {
    event_stream *self = CONTAINER_OF(outer, event_stream, reply.body);
    if (!list_is_linked(&self->link))
        return PULL_FAILED;
    pull_status status = body_peek(&self->source->body, bytes);
    outer->trailers = self->source->body.trailers;
    return status;
}

static void stream_consume(body *outer, size_t size) {
    body_consume(&CONTAINER_OF(outer, event_stream, reply.body)->source->body, size);
}

static void stream_close(http_reply *reply) {
    event_stream *self = CONTAINER_OF(reply, event_stream, reply);
    list_remove(&self->link);
    reply_close(self->source);
}

http_reply *event_stream_track(server_context *server, request *req, http_reply *reply) {
    static const reply_methods methods = {.close = stream_close}; /* no head is left to pull */
    static const body_methods content_methods = {stream_peek, stream_consume};
    event_stream *self = ARENA_NEW(&req->arena, event_stream);
    self->source = reply;
    self->reply = *reply;
    self->reply.methods = &methods;
    self->reply.body.methods = &content_methods;
    list_push_back(&server->event_streams, &self->link);
    return &self->reply;
}

void event_streams_cut_short(server_context *server) {
    for (list *link; (link = list_pop_front(&server->event_streams));)
        body_wake(&CONTAINER_OF(link, event_stream, link)->reply.body);
}
