#include "proxy/message/request.h"

#include "proxy/worker.h"

static request *request_alloc(worker *owner, generation *settings_held) {
    memory_arena arena = {0};
    request *req = ARENA_NEW(&arena, request);
    req->arena = arena;
    req->worker = owner;
    req->generation = generation_hold(settings_held);
    req->head.content_length = HTTP_LENGTH_UNKNOWN;
    req->started_us = loop_now_us(owner->loop);
    return req;
}

request *request_create(worker *owner, const client_identity *client) {
    request *req = request_alloc(owner, worker_generation(owner));
    req->client = *client;
    return req;
}

request *request_clone(const request *original) {
    request *copy = request_alloc(original->worker, original->generation);
    memory_arena *arena = &copy->arena;
    copy->client = original->client;
    copy->client.peer_text = arena_copy(arena, original->client.peer_text);
    copy->client.certificate = arena_copy(arena, original->client.certificate);
    copy->client.session_handle = arena_copy(arena, original->client.session_handle);
    copy->head = http_head_copy(&original->head, arena);
    copy->head.content_length = HTTP_LENGTH_UNKNOWN;
    copy->authority = arena_copy(arena, original->authority);
    copy->host = arena_copy(arena, original->host);
    copy->stand_in_for_host = original->stand_in_for_host;
    copy->port = original->port;
    copy->forwarded_for = arena_copy(arena, original->forwarded_for);
    copy->accepts_trailers = original->accepts_trailers;
    copy->is_speculative = original->is_speculative;
    copy->site = original->site;
    copy->route = original->route;
    return copy;
}

void request_free(request *req) {
    generation_release(req->generation);
    arena_free(&req->arena);
}
