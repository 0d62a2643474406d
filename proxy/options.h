/* The `proxy` section of a config. */
#pragma once

#include "base/http/http1_reader.h"
#include "proxy/cache/options.h"
#include "proxy/message/header_edits.h"
#include "proxy/origin/pool.h"
#include "proxy/prefetch/options.h"
#include "proxy/server/access_log.h"
#include "proxy/store/options.h"
#include "proxy/tls/options.h"

/* What happens to the requests under one path, with all that it inherits from its site filled in.
 */
typedef struct route {
    const char *path; /* decoded; NULL in a site's own */
    ARRAY_OF(origin_url) origins;
    pool_options pool;
    cache_route_options cache;
    uint64_t max_body_bytes;
    bool redirect_to_https;
    header_edits request_headers, response_headers;
    origin_pool members;       /* `origins`, as the registry has them; see settings_link_origins */
    const struct route *outer; /* the route with the longest path that begins this one's, or NULL */
} route;

typedef struct hsts_options {
    uint64_t max_age_ms;
    bool include_subdomains, preload;
    span value; /* of the header; empty if none is sent */
} hsts_options;

typedef struct site {
    tls_site_options tls;
    route whole; /* for the paths that no route claims */
    ARRAY_OF(route) routes;
    route **sorted_routes; /* by path; see route_match_prepare */
    bool http2;
    bool is_tcp; /* its origins take the bytes as they are */
    hsts_options hsts;
    prefetch_options prefetch;
} site;

/* Its first host, or "*". */
static inline const char *site_name(const site *named) {
    return named->tls.hosts.count > 0 ? named->tls.hosts.items[0] : "*";
}

/* Its routes, and last the one for all other paths. */
static inline size_t site_route_count(const site *owner) {
    return owner->routes.count + 1;
}

static inline route *site_route(const site *owner, size_t index) {
    return index < owner->routes.count ? &owner->routes.items[index] : (route *)&owner->whole;
}

typedef struct listener_options {
    address at;
    bool tls;
    option_networks proxy_protocol_from, forwarded_for_from;
} listener_options;

typedef struct proxy_timeouts {
    uint64_t handshake_ms, request_head_ms, client_ms, idle_ms, tunnel_ms;
} proxy_timeouts;

typedef struct proxy_limits {
    http1_limits head;
    uint64_t connections, connections_per_client;
    uint64_t streams, resets, header_frames;
} proxy_limits;

typedef struct proxy_options {
    ARRAY_OF(listener_options) listeners;
    ARRAY_OF(site) sites;
    tls_options tls;
    tls_session_options sessions;
    store_options store;
    prefetch_limits prefetch;
    proxy_timeouts timeouts;
    proxy_limits limits;
    access_log_options access_log;
    uint64_t renewal_check_ms, drain_delay_ms;
} proxy_options;

extern const option_table proxy_option_table, site_option_table;

/* NULL if nothing listens there. */
const listener_options *proxy_options_find_listener(const proxy_options *options,
                                                    const address *at);
