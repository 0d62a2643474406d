#include "proxy/message/request.h"

#include "base/http/url.h"

request *request_create(event_loop *loop, date_cache *dates, generation *settings) {
    memory_arena arena = {0};
    request *req = ARENA_NEW(&arena, request);
    req->arena = arena;
    req->loop = loop;
    req->dates = dates;
    req->generation = generation_hold(settings);
    req->head.content_length = HTTP_LENGTH_UNKNOWN;
    req->started_us = loop_now_us(loop);
    return req;
}

void request_set_client(request *req, const client_identity *client) {
    req->client = *client;
    req->remote_addr = client->peer;
    req->remote_addr_text = client->peer_text;
    req->is_https = client->is_tls;
    req->server_port = address_port(&client->local);
}

bool request_set_authority(request *req, span authority) {
    span host;
    req->authority = authority;
    if (!url_split_authority(authority, &host, &req->port))
        return false;
    req->host = url_canonical_host(&req->arena, host);
    return true;
}

request *request_clone(const request *original) {
    request *copy = request_create(original->loop, original->dates, original->generation);
    memory_arena *arena = &copy->arena;
    copy->client = original->client;
    copy->client.peer_text = arena_copy(arena, original->client.peer_text);
    copy->client.server_name = arena_copy(arena, original->client.server_name);
    copy->client.certificate = arena_copy(arena, original->client.certificate);
    copy->client.session_handle = arena_copy(arena, original->client.session_handle);
    copy->head = http_head_copy(&original->head, arena);
    copy->head.content_length = HTTP_LENGTH_UNKNOWN;
    copy->remote_addr = original->remote_addr;
    copy->remote_addr_text = arena_copy(arena, original->remote_addr_text);
    copy->is_https = original->is_https;
    copy->server_port = original->server_port;
    copy->authority = arena_copy(arena, original->authority);
    copy->host = arena_copy(arena, original->host);
    copy->fallback_site_name = original->fallback_site_name;
    copy->port = original->port;
    copy->forwarded_for = arena_copy(arena, original->forwarded_for);
    copy->forwarded_extras = arena_copy(arena, original->forwarded_extras);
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

void request_date_reply(request *req, http_fields *reply_fields) {
    if (!http_fields_find(reply_fields, HTTP_DATE))
        http_fields_add(reply_fields, &req->arena, HTTP_DATE,
                        date_cache_get(req->dates, loop_now_ms(req->loop), &req->arena));
}
