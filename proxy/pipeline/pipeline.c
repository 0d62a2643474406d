#include "proxy/pipeline/pipeline.h"

#include "proxy/message/local_reply.h"
#include "proxy/origin/fetch.h"
#include "proxy/pipeline/route_match.h"
#include "proxy/server/client.h"
#include "proxy/steps/request_check.h"
#include "proxy/worker.h"

/* Answers the request, or gives NULL to pass it on. */
typedef http_reply *pipeline_step(request *req, client *from);

static http_reply *refuse_if(request *req, refusal reason) {
    return reason == REFUSAL_NONE ? NULL : refusal_reply(req, reason, NULL);
}

/* By the request's settings, not the connection's, so that a reload can withdraw the trust. */
static bool is_trusted_proxy(const request *req, const client *from) {
    const listener_options *listener =
        proxy_options_find_listener(request_options(req), &from->listener_at);
    return listener && networks_contain(listener->forwarded_for_from.items,
                                        listener->forwarded_for_from.count, &req->client.peer);
}

static http_reply *check_form(request *req, client *from) {
    bool is_forwarded = http_fields_find(&req->head.fields, HTTP_X_FORWARDED_FOR);
    return refuse_if(req, request_check(req, is_forwarded && is_trusted_proxy(req, from)));
}

/* As the handshake chose, or would choose under the present settings. */
static size_t stand_in_index(const tls_sites *sites, const tls_connection *tls) {
    size_t index = tls ? tls_sites_for_hello(sites, tls_connection_facts(tls)->server_name) : 0;
    return index == TLS_SITE_NONE ? 0 : index;
}

static refusal choose_site(request *req, tls_connection *tls, bool wants_tcp) {
    const tls_sites *sites = req->generation->shared->certificates;
    size_t named = req->host.size > 0 ? tls_sites_find(sites, req->host) : TLS_SITE_NONE;
    size_t index = named == TLS_SITE_NONE ? stand_in_index(sites, tls) : named;
    const site *found = &request_options(req)->sites.items[index];
    if (named == TLS_SITE_NONE)
        req->stand_in_for_host = span_of(site_name(found));
    if (tls && tls_connection_is_revoked(tls))
        return REFUSAL_SESSION_REVOKED;
    if (found->is_tcp != wants_tcp || (tls && !tls_connection_may_ask(tls, sites, index)))
        return REFUSAL_MISDIRECTED;
    req->site = found;
    return REFUSAL_NONE;
}

/* An HTTP/1.0 request may name no host, but what we send on must. */
static void lend_host(request *req, const tls_connection *tls) {
    const char *own = site_name(req->site);
    req->host = tls ? tls_connection_facts(tls)->server_name : (span){0};
    if (!http_is_token(req->host))
        req->host = own[0] != '*' ? span_of(own) : SPAN("localhost");
    req->authority = req->host;
    http_fields_add(&req->head.fields, &req->arena, HTTP_HOST, req->authority);
}

static http_reply *find_site(request *req, client *from) {
    refusal reason = choose_site(req, from->stream.tls, false);
    if (reason == REFUSAL_SESSION_REVOKED)
        client_drain(from);
    if (reason == REFUSAL_NONE && !req->authority.data)
        lend_host(req, from->stream.tls);
    return refuse_if(req, reason);
}

static refusal choose_route(request *req) {
    req->route = route_match(req->site, &req->arena, &req->head.target);
    return req->route ? REFUSAL_NONE : REFUSAL_AMBIGUOUS_PATH;
}

static http_reply *find_route(request *req, client *from) {
    (void)from;
    return refuse_if(req, choose_route(req));
}

/* A client that names a port has come to us directly, so ours is the one to send it to. */
static uint16_t https_port(const request *req) {
    const proxy_options *options = request_options(req);
    for (size_t i = 0; req->port != 0 && req->port != 80 && i < options->listeners.count; i++)
        if (options->listeners.items[i].tls)
            return address_port(&options->listeners.items[i].at);
    return 443;
}

static http_reply *redirect_to_https(request *req) {
    memory_arena *arena = &req->arena;
    uint16_t port = https_port(req);
    span authority = port == 443
                         ? req->host
                         : arena_join(arena, req->host, SPAN(":"), arena_decimal(arena, port));
    span target = span_starts_with(req->head.target, SPAN("/")) ? req->head.target : SPAN("/");
    /* After a 301 clients may turn a POST into a GET (RFC 9110 §15.4.2). */
    http_head head = {.status = http_method_is_safe(req->head.method) ? 301 : 308};
    http_fields_add(&head.fields, arena, HTTP_LOCATION,
                    arena_join(arena, SPAN("https://"), authority, target));
    return local_reply(req, &head, SPAN(""));
}

static http_reply *require_tls(request *req, client *from) {
    if (from->stream.tls)
        return NULL;
    if (req->route->redirect_to_https)
        return redirect_to_https(req);
    size_t index = (size_t)(req->site - request_options(req)->sites.items);
    bool is_guarded = tls_sites_demands_certificate(req->generation->shared->certificates, index);
    return refuse_if(req, is_guarded ? REFUSAL_NEEDS_TLS : REFUSAL_NONE);
}

static http_reply *limit_body(request *req, client *from) {
    (void)from;
    uint64_t limit = req->route->max_body_bytes, length = req->head.content_length;
    return refuse_if(req, limit > 0 && length != HTTP_LENGTH_UNKNOWN && length > limit
                              ? REFUSAL_BODY_TOO_LARGE
                              : REFUSAL_NONE);
}

/* RFC 9110 §7.6.2. We echo no TRACE, since the head may hold credentials. */
static http_reply *count_hop(request *req, client *from) {
    (void)from;
    http_head *head = &req->head;
    bool is_trace = span_equal(head->method, SPAN("TRACE"));
    span name = SPAN("Max-Forwards");
    uint64_t hops;
    if (!(is_trace || span_equal(head->method, SPAN("OPTIONS"))) ||
        !span_to_u64(http_fields_joined(&head->fields, &req->arena, name), &hops))
        return NULL;
    if (hops == 0)
        return is_trace ? refusal_reply(req, REFUSAL_TRACE, NULL)
                        : local_reply(req, &(http_head){.status = 200}, SPAN(""));
    http_fields_remove_named(&head->fields, name);
    http_fields_add_named(&head->fields, &req->arena, name, arena_decimal(&req->arena, hops - 1));
    return NULL;
}

static http_reply *ask_cache(request *req) {
    if (req->route->members.count == 0)
        return refusal_reply(req, REFUSAL_NO_ROUTE, NULL);
    return cache_serve(req->worker->objects, req, &req->route->cache);
}

static http_reply *serve(request *req) {
    const prefetch_options *rules = &req->site->prefetch;
    if (!rules->enabled)
        return ask_cache(req);
    prefetcher *ahead = req->worker->prefetch;
    http_reply *claimed = prefetch_claim(ahead, req, rules);
    return prefetch_watch(ahead, req, claimed ? claimed : ask_cache(req), rules,
                          &request_options(req)->prefetch);
}

http_reply *pipeline_start(request *req, client *from) {
    static pipeline_step *const guards[] = {check_form,  find_site,  find_route,
                                            require_tls, limit_body, count_hop};
    for (size_t i = 0; i < COUNT_OF(guards); i++) {
        http_reply *reply = guards[i](req, from);
        if (reply)
            return reply;
    }
    return serve(req);
}

http_reply *pipeline_start_tunnel(request *req, client *from) {
    refusal reason = choose_site(req, from->stream.tls, true);
    if (reason != REFUSAL_NONE)
        return refusal_reply(req, reason, NULL);
    req->route = &req->site->whole;
    return origin_fetch(req);
}

bool pipeline_still_admits(const request *req, client *from) {
    const tls_sites *sites = worker_generation(req->worker)->shared->certificates;
    tls_connection *tls = from->stream.tls;
    size_t index = req->stand_in_for_host.size > 0 ? stand_in_index(sites, tls)
                                                   : tls_sites_find(sites, req->host);
    if (index == TLS_SITE_NONE)
        return true; /* a site that is taken away finishes what it began */
    return tls ? tls_connection_satisfies(tls, sites, index)
               : !tls_sites_demands_certificate(sites, index);
}

http_reply *pipeline_fetch(request *req) {
    refusal reason = choose_route(req);
    if (reason != REFUSAL_NONE)
        return refusal_reply(req, reason, NULL);
    return !req->client.is_tls && req->route->redirect_to_https ? redirect_to_https(req)
                                                                : ask_cache(req);
}

bool pipeline_holds(request *req) {
    return choose_route(req) == REFUSAL_NONE &&
           cache_holds(req->worker->objects, req, &req->route->cache);
}
