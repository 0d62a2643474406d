#include "proxy/origin/health_state.h"

#include "base/core/cursor.h"

#include <stdio.h>

enum { FLAG_FAILS_CHECKS = 1, FLAG_AWAITS_FIRST_PASS = 2 };

typedef struct saved_origin {
    hash_entry entry; /* by key */
    span servers;
} saved_origin;

/* An origin whose check has changed is judged afresh. */
static void append_key(buffer *out, const proxy_origin *origin) {
    const health_options *health = &origin->health;
    buffer_printf(out, "%s\n%s\n%s\n%s\n%d%d", origin->url.text, health->path ? health->path : "",
                  health->host ? health->host : "", health->service ? health->service : "",
                  health->connect, health->grpc);
}

static void append_vector(buffer *out, buffer *bytes) {
    buffer_append_integer(out, buffer_size(bytes), 4);
    buffer_append(out, buffer_span(bytes));
    buffer_free(bytes);
}

static void append_trouble(buffer *out, const origin_trouble *trouble) {
    span cause = span_of(trouble->cause);
    buffer_append_integer(out, (uint64_t)trouble->since_s, 8);
    buffer_append_vector(out, cause, 1);
}

static origin_trouble read_trouble(cursor *at) {
    origin_trouble trouble = {.since_s = (int64_t)cursor_integer(at, 8)};
    span cause = cursor_vector(at, 1);
    snprintf(trouble.cause, sizeof trouble.cause, "%.*s", SPAN_ARG(cause));
    return trouble;
}

static void save_origin(void *out, proxy_origin *origin) {
    buffer key = {0}, servers = {0};
    append_key(&key, origin);
    for (origin_server *server = origin->servers; server; server = server->next) {
        if (!server->present)
            continue;
        span host = origin->url.at.is_unix ? SPAN("") : address_host_bytes(&server->at);
        buffer_append_vector(&servers, host, 1);
        buffer_append_integer(&servers,
                              (server->fails_checks ? FLAG_FAILS_CHECKS : 0) |
                                  (server->awaits_first_pass ? FLAG_AWAITS_FIRST_PASS : 0),
                              1);
        buffer_append_integer(&servers, server->failures, 8);
        buffer_append_integer(&servers, server->paused_until_ms, 8);
        append_trouble(&servers, &server->of_checks);
        pthread_mutex_lock(&origin->lock);
        append_trouble(&servers, &server->of_requests);
        pthread_mutex_unlock(&origin->lock);
    }
    append_vector(out, &key);
    append_vector(out, &servers);
}

void health_state_save(const origin_registry *registry, buffer *out) {
    origin_registry_visit(registry, save_origin, out);
}

static void load_origin(void *saved_origins, proxy_origin *origin) {
    buffer key = {0};
    append_key(&key, origin);
    const saved_origin *saved = (saved_origin *)hash_map_find(saved_origins, buffer_span(&key));
    buffer_free(&key);
    for (cursor at = cursor_over(saved ? saved->servers : SPAN("")); at.rest.size > 0;) {
        address place = address_from_bytes(cursor_vector(&at, 1), origin->url.at.port);
        uint64_t flags = cursor_integer(&at, 1), failures = cursor_integer(&at, 8);
        uint64_t paused_until_ms = cursor_integer(&at, 8);
        origin_trouble of_checks = read_trouble(&at), of_requests = read_trouble(&at);
        origin_server *server = at.failed ? NULL : origin_recall_server(origin, &place);
        if (!server)
            continue;
        server->fails_checks = flags & FLAG_FAILS_CHECKS;
        server->awaits_first_pass = flags & FLAG_AWAITS_FIRST_PASS;
        server->failures = failures;
        server->paused_until_ms = paused_until_ms;
        server->of_checks = of_checks;
        pthread_mutex_lock(&origin->lock);
        server->of_requests = of_requests;
        pthread_mutex_unlock(&origin->lock);
    }
}

void health_state_load(origin_registry *registry, span state) {
    memory_arena arena = {0};
    hash_map saved_origins = {0};
    for (cursor at = cursor_over(state); at.rest.size > 0;) {
        span key = cursor_vector(&at, 4);
        saved_origin *saved = ARENA_NEW(&arena, saved_origin);
        saved->servers = cursor_vector(&at, 4);
        if (!at.failed && !hash_map_find(&saved_origins, key))
            hash_map_insert(&saved_origins, &saved->entry, key);
    }
    origin_registry_visit(registry, load_origin, &saved_origins);
    hash_map_free(&saved_origins);
    arena_free(&arena);
}
