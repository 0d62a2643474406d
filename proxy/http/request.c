#include "proxy/http/request.h"

#include "proxy/worker.h"

static request *request_alloc(worker *owner, generation *settings_held) {
    arena pool = {0};
    request *asked = ARENA_NEW(&pool, request);
    asked->arena = pool;
    asked->worker = owner;
    asked->generation = generation_hold(settings_held);
    asked->head.content_length = HTTP_LENGTH_UNKNOWN;
    asked->started_us = loop_now_us(owner->events);
    return asked;
}

request *request_create(worker *owner, const client_identity *client) {
    request *asked = request_alloc(owner, worker_generation(owner));
    asked->client = *client;
    return asked;
}

request *request_clone(const request *original) {
    request *copy = request_alloc(original->worker, original->generation);
    arena *pool = &copy->arena;
    copy->client = original->client;
    copy->client.peer_text = arena_copy(pool, original->client.peer_text);
    copy->client.certificate = arena_copy(pool, original->client.certificate);
    copy->client.session_handle = arena_copy(pool, original->client.session_handle);
    copy->head = http_head_copy(&original->head, pool);
    copy->head.content_length = HTTP_LENGTH_UNKNOWN;
    copy->authority = arena_copy(pool, original->authority);
    copy->host = arena_copy(pool, original->host);
    copy->stand_in_for_host = original->stand_in_for_host;
    copy->port = original->port;
    copy->forwarded_for = arena_copy(pool, original->forwarded_for);
    copy->accepts_trailers = original->accepts_trailers;
    copy->is_speculative = original->is_speculative;
    copy->site = original->site;
    copy->route = original->route;
    return copy;
}

void request_free(request *asked) {
    generation_release(asked->generation);
    arena_free(&asked->arena);
}
