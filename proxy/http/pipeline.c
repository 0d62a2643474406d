#include "proxy/http/pipeline.h"

#include "proxy/http/client.h"
#include "proxy/http/local_reply.h"
#include "proxy/http/request_check.h"
#include "proxy/http/route_match.h"
#include "proxy/origin/fetch.h"
#include "proxy/worker.h"

/* Answers the request, or gives NULL to pass it on. */
typedef reply *pipeline_step(request *asked, client *from);

static reply *refuse_if(request *asked, refusal reason) {
    return reason == REFUSAL_NONE ? NULL : refusal_reply(asked, reason, NULL);
}

/* By the request's settings, not the connection's, so that a reload can withdraw the trust. */
static bool is_trusted_proxy(const request *asked, const client *from) {
    const listener_options *listener =
        proxy_options_find_listener(request_options(asked), &from->listener_at);
    return listener && networks_contain(listener->forwarded_for_from.items,
                                        listener->forwarded_for_from.count, &asked->client.peer);
}

static reply *check_form(request *asked, client *from) {
    bool is_forwarded = http_fields_find(&asked->head.fields, HTTP_X_FORWARDED_FOR);
    return refuse_if(asked, request_check(asked, is_forwarded && is_trusted_proxy(asked, from)));
}

/* As the handshake chose, or would choose under the present settings. */
static size_t stand_in_index(const tls_sites *sites, const tls_link *tls) {
    size_t index = tls ? tls_sites_for_hello(sites, tls_link_facts(tls)->server_name) : 0;
    return index == TLS_SITE_NONE ? 0 : index;
}

static refusal choose_site(request *asked, tls_link *tls, bool wants_tcp) {
    const tls_sites *sites = asked->generation->shared->certificates;
    size_t named = asked->host.size > 0 ? tls_sites_find(sites, asked->host) : TLS_SITE_NONE;
    size_t index = named == TLS_SITE_NONE ? stand_in_index(sites, tls) : named;
    const site *found = &request_options(asked)->sites.items[index];
    if (named == TLS_SITE_NONE)
        asked->stand_in_for_host = span_of(site_name(found));
    if (tls && tls_link_is_revoked(tls))
        return REFUSAL_SESSION_REVOKED;
    if (found->is_tcp != wants_tcp || (tls && !tls_link_may_ask(tls, sites, index)))
        return REFUSAL_MISDIRECTED;
    asked->site = found;
    return REFUSAL_NONE;
}

/* An HTTP/1.0 request may name no host, but what we send on must. */
static void lend_host(request *asked, const tls_link *tls) {
    const char *own = site_name(asked->site);
    asked->host = tls ? tls_link_facts(tls)->server_name : (span){0};
    if (!http_is_token(asked->host))
        asked->host = own[0] != '*' ? span_of(own) : SPAN("localhost");
    asked->authority = asked->host;
    http_fields_add(&asked->head.fields, &asked->arena, HTTP_HOST, asked->authority);
}

static reply *find_site(request *asked, client *from) {
    refusal reason = choose_site(asked, from->link.tls, false);
    if (reason == REFUSAL_SESSION_REVOKED)
        client_drain(from);
    if (reason == REFUSAL_NONE && !asked->authority.data)
        lend_host(asked, from->link.tls);
    return refuse_if(asked, reason);
}

static refusal choose_route(request *asked) {
    asked->route = route_match(asked->site, &asked->arena, &asked->head.target);
    return asked->route ? REFUSAL_NONE : REFUSAL_AMBIGUOUS_PATH;
}

static reply *find_route(request *asked, client *from) {
    (void)from;
    return refuse_if(asked, choose_route(asked));
}

/* A client that names a port has come to us directly, so ours is the one to send it to. */
static uint16_t https_port(const request *asked) {
    const proxy_options *options = request_options(asked);
    for (size_t i = 0; asked->port != 0 && asked->port != 80 && i < options->listeners.count; i++)
        if (options->listeners.items[i].tls)
            return address_port(&options->listeners.items[i].at);
    return 443;
}

static reply *redirect_to_https(request *asked) {
    arena *pool = &asked->arena;
    uint16_t port = https_port(asked);
    span authority = port == 443
                         ? asked->host
                         : arena_join(pool, asked->host, SPAN(":"), arena_decimal(pool, port));
    span target = span_starts_with(asked->head.target, SPAN("/")) ? asked->head.target : SPAN("/");
    /* After a 301 clients may turn a POST into a GET (RFC 9110 §15.4.2). */
    http_head head = {.status = http_method_is_safe(asked->head.method) ? 301 : 308};
    http_fields_add(&head.fields, pool, HTTP_LOCATION,
                    arena_join(pool, SPAN("https://"), authority, target));
    return local_reply(asked, &head, SPAN(""));
}

static reply *require_tls(request *asked, client *from) {
    if (from->link.tls)
        return NULL;
    if (asked->route->redirect_to_https)
        return redirect_to_https(asked);
    size_t index = (size_t)(asked->site - request_options(asked)->sites.items);
    bool is_guarded = tls_sites_demands_certificate(asked->generation->shared->certificates, index);
    return refuse_if(asked, is_guarded ? REFUSAL_NEEDS_TLS : REFUSAL_NONE);
}

static reply *limit_body(request *asked, client *from) {
    (void)from;
    uint64_t limit = asked->route->max_body_bytes, length = asked->head.content_length;
    return refuse_if(asked, limit > 0 && length != HTTP_LENGTH_UNKNOWN && length > limit
                                ? REFUSAL_BODY_TOO_LARGE
                                : REFUSAL_NONE);
}

/* RFC 9110 §7.6.2. We echo no TRACE, since the head may hold credentials. */
static reply *count_hop(request *asked, client *from) {
    (void)from;
    http_head *head = &asked->head;
    bool is_trace = span_equal(head->method, SPAN("TRACE"));
    span name = SPAN("Max-Forwards");
    uint64_t hops;
    if (!(is_trace || span_equal(head->method, SPAN("OPTIONS"))) ||
        !span_to_u64(http_fields_joined(&head->fields, &asked->arena, name), &hops))
        return NULL;
    if (hops == 0)
        return is_trace ? refusal_reply(asked, REFUSAL_TRACE, NULL)
                        : local_reply(asked, &(http_head){.status = 200}, SPAN(""));
    http_fields_remove_named(&head->fields, name);
    http_fields_add_named(&head->fields, &asked->arena, name,
                          arena_decimal(&asked->arena, hops - 1));
    return NULL;
}

static reply *ask_cache(request *asked) {
    if (asked->route->members.count == 0)
        return refusal_reply(asked, REFUSAL_NO_ROUTE, NULL);
    return cache_serve(asked->worker->objects, asked, &asked->route->cache);
}

static reply *serve(request *asked) {
    const prefetch_options *rules = &asked->site->prefetch;
    if (!rules->enabled)
        return ask_cache(asked);
    prefetcher *ahead = asked->worker->prefetch;
    reply *claimed = prefetch_claim(ahead, asked, rules);
    return prefetch_watch(ahead, asked, claimed ? claimed : ask_cache(asked), rules,
                          &request_options(asked)->prefetch);
}

reply *pipeline_start(request *asked, client *from) {
    static pipeline_step *const guards[] = {check_form,  find_site,  find_route,
                                            require_tls, limit_body, count_hop};
    for (size_t i = 0; i < COUNT_OF(guards); i++) {
        reply *answer = guards[i](asked, from);
        if (answer)
            return answer;
    }
    return serve(asked);
}

reply *pipeline_start_tunnel(request *asked, client *from) {
    refusal reason = choose_site(asked, from->link.tls, true);
    if (reason != REFUSAL_NONE)
        return refusal_reply(asked, reason, NULL);
    asked->route = &asked->site->whole;
    return origin_fetch(asked);
}

bool pipeline_still_admits(const request *asked, client *from) {
    const tls_sites *sites = worker_generation(asked->worker)->shared->certificates;
    tls_link *tls = from->link.tls;
    size_t index = asked->stand_in_for_host.size > 0 ? stand_in_index(sites, tls)
                                                     : tls_sites_find(sites, asked->host);
    if (index == TLS_SITE_NONE)
        return true; /* a site that is taken away finishes what it began */
    return tls ? tls_link_satisfies(tls, sites, index)
               : !tls_sites_demands_certificate(sites, index);
}

reply *pipeline_fetch(request *asked) {
    refusal reason = choose_route(asked);
    if (reason != REFUSAL_NONE)
        return refusal_reply(asked, reason, NULL);
    return !asked->client.is_tls && asked->route->redirect_to_https ? redirect_to_https(asked)
                                                                    : ask_cache(asked);
}

bool pipeline_holds(request *asked) {
    return choose_route(asked) == REFUSAL_NONE &&
           cache_holds(asked->worker->objects, asked, &asked->route->cache);
}
