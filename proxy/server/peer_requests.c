#include "proxy/server/peer_requests.h"

#include "proxy/cache/peer_serve.h"
#include "proxy/pipeline/route_match.h"
#include "proxy/pipeline/routing.h"

static request *create_request(void *context) {
    server_context *server = context;
    return request_create(server->loop, &server->dates, server_generation_now(server));
}

/* Sets the site and the route. Which site has a host may depend on the listener, and the peer's
 * listeners are not this proxy's. Any will do that leads to a route like the peer's. */
static bool find_route(request *req, span digest) {
    const server_settings *settings = server_settings_of(req->generation);
    span sent_fallback = req->fallback_site_name;
    for (size_t i = 0; i < settings->options->listeners.count; i++) {
        req->client.listener = settings->options->listeners.items[i].at;
        req->site_listener = req->fallback_site_name = SPAN("");
        req->captures = NULL;
        req->site = routing_find_site(&settings->sites, req);
        if (req->site && !req->site->is_tcp && span_equal(req->fallback_site_name, sent_fallback) &&
            route_match(req->site, req) == REFUSAL_NONE &&
            span_equal(req->route->cache.route_digest, digest))
            return true;
    }
    return false;
}

static http_reply *serve(void *context, request *req, const peer_query *query,
                         peer_answer *answer) {
    const server_context *server = context;
    if (!find_route(req, query->route_digest) || req->route->upstream.origins.count == 0) {
        answer->result = PEER_OTHER_CONFIG;
        return NULL;
    }
    return peer_serve(server->pipeline->cache, req, &req->route->cache, query, answer);
}

peer_handler peer_requests_handler(server_context *server) {
    return (peer_handler){create_request, serve, server};
}
