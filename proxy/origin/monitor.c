#include "proxy/origin/monitor.h"

#include "base/core/memory.h"
#include "base/net/resolver.h"
#include "base/telemetry/log.h"
#include "proxy/origin/health.h"

#include <time.h>

enum { FIRST_LOOKUP_POLL_MS = 50 };

static const char *keep(proxy_origin *origin, const char *text) {
    return arena_copy_text(&origin->strings, text);
}

static origin_server *server_add(proxy_origin *origin) {
    origin_server *server =
        memory_zeroed(1, sizeof *server + origin->worker_count * sizeof(server_worker_state));
    server->origin = origin;
    for (size_t i = 0; i < origin->worker_count; i++) {
        list_init(&server->per_worker[i].idle);
        list_init(&server->per_worker[i].http2);
    }
    server->next = origin->servers;
    origin->servers = server;
    return server;
}

static bool origin_is_checked(const proxy_origin *origin) {
    return origin->health.path || origin->health.connect || origin->health.grpc;
}

static void server_check(origin_server *server) {
    const proxy_origin *origin = server->origin;
    if (origin->loop && origin_is_checked(origin))
        server->check = health_check_start(origin->loop, server);
}

static void add_address(proxy_origin *origin, const address *at) {
    origin_server *server = origin->servers;
    while (server && server->present)
        server = server->next;
    if (!server)
        server = server_add(origin);
    pthread_mutex_lock(&origin->lock);
    server->at = *at;
    pthread_mutex_unlock(&origin->lock);
    server->address_serial++;
    server->failures = 0;
    server->paused_until_ms = 0;
    server->fails_checks = false;
    server->of_checks = (origin_trouble){0};
    server->awaits_first_pass = origin_is_checked(origin);
    server->present = true;
    server_check(server);
}

static void remove_address(origin_server *server) {
    server->present = false;
    health_check_stop(server->check);
    server->check = NULL;
}

static bool origin_has_address(const proxy_origin *origin, const address *at) {
    for (const origin_server *server = origin->servers; server; server = server->next)
        if (server->present && address_equal(&server->at, at))
            return true;
    return false;
}

/* New addresses come in before old ones leave, so that workers never find none. */
static void origin_take_addresses(void *context, const resolved *addresses) {
    proxy_origin *origin = context;
    if (origin->servers && origin->was_looked_up)
        log_info("origin %s now has %zu address%s", origin->url.text, addresses->count,
                 addresses->count == 1 ? "" : "es");
    for (size_t i = 0; i < addresses->count; i++)
        if (!origin_has_address(origin, &addresses->items[i]))
            add_address(origin, &addresses->items[i]);
    for (origin_server *server = origin->servers; server; server = server->next) {
        size_t i = 0;
        while (i < addresses->count && !address_equal(&server->at, &addresses->items[i]))
            i++;
        if (i == addresses->count)
            remove_address(server);
    }
    origin->was_looked_up = true;
}

static void origin_poll_first_lookup(loop_timer *poll) {
    proxy_origin *origin = CONTAINER_OF(poll, proxy_origin, first_lookup);
    if (name_watch_has_tried(origin->dns_watch))
        origin->was_looked_up = true;
    else
        timer_set(poll, FIRST_LOOKUP_POLL_MS);
}

proxy_origin *origin_create(const origin_url *url, const pool_options *options, tls_client *tls,
                            const char *site_name, size_t worker_count) {
    proxy_origin *origin = NEW(proxy_origin);
    *origin = (proxy_origin){.url = *url,
                             .health = options->health,
                             .protocol = options->protocol,
                             .ping = options->ping,
                             .proxy_protocol = options->proxy_protocol,
                             .resolve_interval_ms = options->resolve_interval_ms,
                             .tls = tls,
                             .lock = PTHREAD_MUTEX_INITIALIZER,
                             .worker_count = worker_count};
    origin->url.text = keep(origin, url->text);
    origin->server_name = keep(origin, options->server_name ? options->server_name : url->at.host);
    origin->site_name = keep(origin, site_name);
    origin->health.path = keep(origin, options->health.path);
    origin->health.service = keep(origin, options->health.service);
    origin->health.host = keep(origin, options->health.host);

    address fixed = {0};
    if (url->at.is_unix || address_from_host(&fixed, span_of(url->at.host), url->at.port)) {
        add_address(origin, &fixed);
        origin->was_looked_up = true;
    }
    return origin;
}

void origin_start(proxy_origin *origin, event_loop *loop) {
    if (origin->loop)
        return;
    origin->loop = loop;
    origin->started_s = time(NULL);
    if (origin->servers) {
        server_check(origin->servers);
        return;
    }
    origin->dns_watch = name_watch_start(loop, &origin->url.at, origin->resolve_interval_ms,
                                         origin_take_addresses, origin);
    timer_init(&origin->first_lookup, loop, origin_poll_first_lookup);
    timer_set(&origin->first_lookup, FIRST_LOOKUP_POLL_MS);
}

void origin_destroy(proxy_origin *origin) {
    if (origin->dns_watch)
        name_watch_stop(origin->dns_watch);
    timer_stop(&origin->first_lookup);
    for (origin_server *server = origin->servers, *next; server; server = next) {
        next = server->next;
        remove_address(server);
        free(server);
    }
    arena_free(&origin->strings);
    free(origin);
}

origin_server *origin_recall_server(proxy_origin *origin, const address *at) {
    if (origin->url.at.is_unix)
        return origin->servers;
    if (origin->dns_watch && !name_watch_has_tried(origin->dns_watch) && address_port(at) != 0 &&
        !origin_has_address(origin, at))
        add_address(origin, at);
    origin_server *server = origin->servers;
    while (server && !(server->present && address_equal(&server->at, at)))
        server = server->next;
    return server;
}
