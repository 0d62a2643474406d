#include "proxy/origin/origin.h"

#include "base/core/memory.h"
#include "base/net/resolver.h"
#include "base/telemetry/log.h"
#include "proxy/origin/health.h"

#include <inttypes.h>
#include <stdio.h>

enum { FIRST_LOOKUP_POLL_MS = 50 };

static const char *keep(origin *source, const char *text) {
    return text ? arena_copy(&source->strings, span_of(text)).data : NULL;
}

static origin_server *server_add(origin *source) {
    origin_server *server =
        memory_zeroed(1, sizeof *server + source->worker_count * sizeof(server_share));
    server->owner = source;
    for (size_t i = 0; i < source->worker_count; i++)
        list_init(&server->shares[i].idle);
    server->next = source->servers;
    source->servers = server;
    return server;
}

static void server_check(origin_server *server) {
    const origin *source = server->owner;
    if (source->loop && (source->health.path || source->health.connect))
        server->check = health_check_start(source->loop, server);
}

static void server_admit(origin *source, const address *at) {
    origin_server *server = source->servers;
    while (server && server->present)
        server = server->next;
    if (!server)
        server = server_add(source);
    pthread_mutex_lock(&source->lock);
    server->at = *at;
    pthread_mutex_unlock(&source->lock);
    server->tenancy++;
    server->failures = 0;
    server->paused_until_ms = 0;
    server->fails_checks = false;
    server->present = true;
    server_check(server);
}

static void server_dismiss(origin_server *server) {
    server->present = false;
    health_check_stop(server->check);
    server->check = NULL;
}

static bool origin_has_address(const origin *source, const address *at) {
    for (const origin_server *server = source->servers; server; server = server->next)
        if (server->present && address_equal(&server->at, at))
            return true;
    return false;
}

/* New addresses come in before old ones leave, so that workers never find none. */
static void origin_take_answer(void *context, const resolved *answer) {
    origin *source = context;
    if (source->servers)
        log_info("origin %s now has %zu address%s", source->url.text, answer->count,
                 answer->count == 1 ? "" : "es");
    for (size_t i = 0; i < answer->count; i++)
        if (!origin_has_address(source, &answer->items[i]))
            server_admit(source, &answer->items[i]);
    for (origin_server *server = source->servers; server; server = server->next) {
        size_t i = 0;
        while (i < answer->count && !address_equal(&server->at, &answer->items[i]))
            i++;
        if (i == answer->count)
            server_dismiss(server);
    }
    source->was_looked_up = true;
}

static void origin_poll_first_lookup(loop_timer *poll) {
    origin *source = CONTAINER_OF(poll, origin, first_lookup);
    if (name_watch_has_tried(source->follower))
        source->was_looked_up = true;
    else
        timer_set(poll, FIRST_LOOKUP_POLL_MS);
}

origin *origin_create(const origin_url *url, const pool_options *options, tls_client *tls,
                      const char *site_name, size_t worker_count) {
    origin *source = NEW(origin);
    *source = (origin){.url = *url,
                       .health = options->health,
                       .proxy_protocol = options->proxy_protocol,
                       .resolve_interval_ms = options->resolve_interval_ms,
                       .tls = tls,
                       .lock = PTHREAD_MUTEX_INITIALIZER,
                       .worker_count = worker_count};
    source->url.text = keep(source, url->text);
    source->server_name = keep(source, options->server_name ? options->server_name : url->at.host);
    source->site_name = keep(source, site_name);
    source->health.path = keep(source, options->health.path);
    source->health.host = keep(source, options->health.host);

    address fixed = {0};
    if (url->at.is_unix || address_from_host(&fixed, span_of(url->at.host), url->at.port)) {
        server_admit(source, &fixed);
        source->was_looked_up = true;
    }
    return source;
}

void origin_start(origin *source, event_loop *loop) {
    if (source->loop)
        return;
    source->loop = loop;
    if (source->servers) {
        server_check(source->servers);
        return;
    }
    source->follower = name_watch_start(loop, &source->url.at, source->resolve_interval_ms,
                                        origin_take_answer, source);
    timer_init(&source->first_lookup, loop, origin_poll_first_lookup);
    timer_set(&source->first_lookup, FIRST_LOOKUP_POLL_MS);
}

void origin_destroy(origin *source) {
    if (source->follower)
        name_watch_stop(source->follower);
    timer_stop(&source->first_lookup);
    for (origin_server *server = source->servers, *next; server; server = next) {
        next = server->next;
        server_dismiss(server);
        free(server);
    }
    arena_free(&source->strings);
    free(source);
}

address origin_server_address(origin_server *server) {
    pthread_mutex_lock(&server->owner->lock);
    address at = server->at;
    pthread_mutex_unlock(&server->owner->lock);
    return at;
}

endpoint_text origin_server_format(origin_server *server) {
    if (server->owner->url.at.is_unix)
        return endpoint_format(&server->owner->url.at);
    address at = origin_server_address(server);
    endpoint_text out;
    snprintf(out.text, sizeof out.text, "%s", address_format(&at).text);
    return out;
}

bool origin_server_is_up(const origin_server *server, uint64_t now_ms) {
    return !server->fails_checks && server->paused_until_ms <= now_ms;
}

void origin_server_note_success(origin_server *server) {
    if (server->failures == 0)
        return;
    server->failures = 0;
    if (atomic_exchange(&server->paused_until_ms, 0) != 0)
        log_info("origin %s answers again", origin_server_format(server).text);
}

void origin_server_note_failure(origin_server *server, const pool_options *options,
                                uint64_t now_ms) {
    uint64_t failures = ++server->failures;
    if (options->max_failures == 0 || failures < options->max_failures)
        return;
    if (atomic_exchange(&server->paused_until_ms, now_ms + options->failure_pause_ms) == 0)
        log_warning("origin %s is down after %" PRIu64 " failed requests",
                    origin_server_format(server).text, failures);
}
