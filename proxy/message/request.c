#include "proxy/message/request.h"

#include "base/core/random.h"
#include "base/http/url.h"

enum { ID_BYTES = 16, ID_DIGITS = 2 * ID_BYTES };

/* Enough for an ordinary request, its way through the cache to an origin, and its reply. */
static const size_t USUAL_ARENA_BYTES = 7 * KIB;

request *request_create(event_loop *loop, date_cache *dates, generation *settings) {
    memory_arena arena = {0};
    arena_reserve(&arena, USUAL_ARENA_BYTES);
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

static span copy_if_set(memory_arena *arena, span text) {
    return text.data ? arena_copy(arena, text) : text;
}

static const regex_groups *copy_captures(memory_arena *arena, const regex_groups *captures) {
    regex_groups *copy = ARENA_NEW(arena, regex_groups);
    for (size_t i = 0; i < REGEX_GROUPS; i++)
        copy->items[i] = copy_if_set(arena, captures->items[i]);
    return copy;
}

request *request_clone(request *original) {
    request *copy = request_create(original->loop, original->dates, original->generation);
    memory_arena *arena = &copy->arena;
    copy->client = original->client;
    copy->client.peer_text = arena_copy(arena, original->client.peer_text);
    copy->client.server_name = arena_copy(arena, original->client.server_name);
    copy->client.protocol = arena_copy(arena, original->client.protocol);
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
    copy->site_listener = original->site_listener;
    copy->port = original->port;
    copy->is_guarded = original->is_guarded;
    copy->is_from_peer = original->is_from_peer;
    copy->user = copy_if_set(arena, original->user);
    copy->auth_fields = original->auth_fields;
    copy->forwarded_for = arena_copy(arena, original->forwarded_for);
    copy->forwarded_extras = arena_copy(arena, original->forwarded_extras);
    copy->accepts_trailers = original->accepts_trailers;
    copy->is_speculative = original->is_speculative;
    if (original->client.subject)
        copy->client.subject = arena_copy(arena, span_of(original->client.subject)).data;
    copy->sent_target = copy_if_set(arena, original->sent_target);
    copy->origin_target = copy_if_set(arena, original->origin_target);
    copy->partition = copy_if_set(arena, original->partition);
    copy->captures = original->captures ? copy_captures(arena, original->captures) : NULL;
    copy->id = arena_copy(arena, request_id(original)).data;
    copy->site = original->site;
    copy->route = original->route;
    return copy;
}

void request_take_attempt(request *req, const request *clone) {
    if (!clone->attempt)
        return;
    req->attempt = ARENA_NEW(&req->arena, origin_attempt);
    *req->attempt = *clone->attempt;
    req->attempt->address = arena_copy(&req->arena, clone->attempt->address);
}

void request_free(request *req) {
    generation_release(req->generation);
    arena_free(&req->arena);
}

/* A call to OpenSSL's generator costs far more than its bytes, so one call serves many IDs. */
static const uint8_t *take_id_bytes(void) {
    static _Thread_local uint8_t stock[64 * ID_BYTES];
    static _Thread_local size_t left;
    if (left == 0)
        random_secure(stock, left = sizeof stock);
    left -= ID_BYTES;
    return stock + left;
}

span request_id(request *req) {
    if (!req->id) {
        static const char digits[] = "0123456789abcdef";
        const uint8_t *bytes = take_id_bytes();
        char *id = arena_alloc(&req->arena, ID_DIGITS);
        for (size_t i = 0; i < ID_BYTES; i++) {
            id[2 * i] = digits[bytes[i] >> 4];
            id[2 * i + 1] = digits[bytes[i] & 15];
        }
        req->id = id;
    }
    return span_make(req->id, ID_DIGITS);
}

span request_header(request *req, span name) {
    span value = http_fields_joined(&req->head.fields, &req->arena, name);
    if (value.data)
        return value;
    switch (http_name_of(name)) {
    case HTTP_UPGRADE:
        return req->upgrade;
    case HTTP_X_FORWARDED_FOR:
        return req->forwarded_for;
    case HTTP_X_FORWARDED_HOST:
        return req->authority;
    case HTTP_X_FORWARDED_PROTO:
        return request_scheme(req);
    case HTTP_X_REAL_IP:
        return req->remote_addr_text;
    default:
        return value;
    }
}

void request_date_reply(request *req, http_fields *reply_fields) {
    if (!http_fields_find(reply_fields, HTTP_DATE))
        http_fields_add(reply_fields, &req->arena, HTTP_DATE,
                        date_cache_get(req->dates, loop_now_ms(req->loop), &req->arena));
}
