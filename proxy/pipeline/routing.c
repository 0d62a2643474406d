#include "proxy/pipeline/routing.h"

#include "base/http/url.h"
#include "proxy/pipeline/route_match.h"

size_t routing_fallback_site(const site_set *set, const client_identity *client) {
    size_t index = client->is_tls ? tls_sites_for_hello(set->certificates, &client->listener,
                                                        client->server_name)
                                  : TLS_SITE_NONE;
    return index != TLS_SITE_NONE ? index
                                  : tls_sites_plain_fallback(set->certificates, &client->listener);
}

/* `*is_named` tells whether the site has the request's host. */
static size_t find_site(const site_set *set, const request *req, bool *is_named) {
    size_t index = req->host.size > 0
                       ? tls_sites_find(set->certificates, &req->client.listener, req->host)
                       : TLS_SITE_NONE;
    *is_named = index != TLS_SITE_NONE;
    if (*is_named || (req->host.size > 0 && tls_sites_reject_unknown(set->certificates)))
        return index;
    return routing_fallback_site(set, &req->client);
}

const site *routing_find_site(const site_set *set, request *req) {
    bool is_named;
    size_t index = find_site(set, req, &is_named);
    if (index == TLS_SITE_NONE)
        return NULL;
    const site *found = &set->sites.items[index];
    if (found->tls.listeners.count > 0)
        req->site_listener = span_of(found->tls.listeners.items[0].text);
    if (!is_named)
        req->fallback_site_name = span_of(site_name(found));
    return found;
}

/* An HTTP/1.0 request may name no host, but what we send on must. */
static void supply_host(request *req) {
    const char *own = site_name(req->site);
    req->host = req->client.server_name;
    if (!http_is_token(req->host))
        req->host = own[0] != '*' ? span_of(own) : SPAN("localhost");
    req->authority = req->host = url_canonical_host(&req->arena, req->host);
    http_fields_add(&req->head.fields, &req->arena, HTTP_HOST, req->authority);
}

static step_result choose_site(step_call *call) {
    const site_set *set = call->options;
    request *req = call->req;
    requester *peer = req->requester;
    if (!peer)
        return STEP_PASS;

    const site *found = routing_find_site(set, req);
    if (!found)
        return step_refuse(call, REFUSAL_UNKNOWN_HOST);
    size_t index = (size_t)(found - set->sites.items);
    if (peer->methods->is_revoked(peer)) {
        peer->methods->drain(peer);
        return step_refuse(call, REFUSAL_SESSION_REVOKED);
    }
    if (found->is_tcp != req->is_tcp || !peer->methods->may_use_site(peer, req->generation, index))
        return step_refuse(call, REFUSAL_MISDIRECTED);
    req->site = found;
    if (!req->is_tcp && !req->authority.data)
        supply_host(req);
    return STEP_PASS;
}

const step site_step = {.name = "site", .run = choose_site};

static step_result choose_route(step_call *call) {
    return step_refuse(call, route_match(call->options, call->req));
}

const step route_step = {.name = "route", .run = choose_route};
