/* Sites and their routes, which hold the options of every step and filter. Part of the settings, so
 * they never change once workers have them. */
#pragma once

#include "proxy/cache/options.h"
#include "proxy/compress/options.h"
#include "proxy/filters/alt_svc.h"
#include "proxy/filters/bandwidth.h"
#include "proxy/filters/error_pages.h"
#include "proxy/filters/hsts.h"
#include "proxy/origin/upstream.h"
#include "proxy/pipeline/access_log_options.h"
#include "proxy/pipeline/route_conditions.h"
#include "proxy/prefetch/prefetch.h"
#include "proxy/ratelimit/rule.h"
#include "proxy/steps/allow_deny.h"
#include "proxy/steps/basic_auth.h"
#include "proxy/steps/body_limit.h"
#include "proxy/steps/forward_auth.h"
#include "proxy/steps/partition.h"
#include "proxy/steps/redirect.h"
#include "proxy/steps/require_tls.h"
#include "proxy/steps/respond.h"
#include "proxy/steps/rewrite.h"
#include "proxy/tls/sites.h"

/* The rows of the two tables that have something to do, as a bit for each. */
typedef struct enabled_rows {
    uint64_t steps, filters;
} enabled_rows;

/* What happens to the requests that it matches, with all that it inherits from its site filled in.
 */
typedef struct route {
    /* One of these three is set, or none in a site's own. The paths are decoded. */
    const char *path, *exact;
    const regex *regex;
    route_conditions conditions;
    const struct route *outer; /* of the same kind: the next to try after this one, or NULL */
    enabled_rows rows;

    require_tls_options require_tls;
    allow_deny_options clients;
    basic_auth_options basic_auth;
    forward_auth_options forward_auth;
    body_limit_options body_limit;
    respond_options respond;
    redirect_options redirect;
    partition_options partition;
    rewrite_options rewrite;
    prefetch_route prefetch;
    cache_route_options cache;
    upstream upstream;
    error_page_options error_pages;
    header_edits response_headers;
    compress_options compress;
    access_log_options access_log;
    bandwidth_options bandwidth;
    rate_rules rate_limits;
} route;

typedef ARRAY_OF(route *) route_list;

/* A site's routes by their kind of match; see route_match_prepare. */
typedef struct route_index {
    route_list exact, regexes, prefixes;
} route_index;

typedef struct site {
    tls_site_options tls;
    route whole; /* for the paths that no route claims */
    ARRAY_OF(route) routes;
    route_index index;
    const struct site_set *set;
    struct site_counters *counters; /* NULL unless it is being served */
    enabled_rows rows;              /* for a request that has no route yet */
    bool http2;
    bool is_tcp;             /* its origins take the bytes as they are */
    bool is_logged;          /* one of its routes is */
    field_names auth_fields; /* what any of its routes has in `copy_headers` */
    hsts_options hsts;
    prefetch_options prefetch;
} site;

typedef ARRAY_OF(site) site_list;

/* All the sites of one reading of the config. */
typedef struct site_set {
    site_list sites;
    const tls_sites *certificates; /* knows their names; its indexes are those of `sites` */
    const struct pipeline_tables *tables;
    enabled_rows rows; /* for a request that has no site yet */
    http3_adverts http3;
} site_set;

/* What routes need from the keys of the whole proxy. */
typedef struct proxy_wide_options {
    http1_limits head_limits;
    uint64_t tunnel_timeout_ms;
    const prefetch_limits *prefetch;
    const compression_limits *compression;
    uint16_t https_port;
} proxy_wide_options;

extern const option_table site_option_table;

/* Once the sites have loaded with no fault, and `sites` and `certificates` are set: fills in the
 * options that come from other keys than a route's own. */
void site_set_complete(site_set *set, const proxy_wide_options *wide);

/* Its first host, or "*". */
static inline const char *site_name(const site *named) {
    return named->tls.hosts.count > 0 ? named->tls.hosts.items[0] : "*";
}

/* Whether it needs no origin. */
static inline bool route_answers_itself(const route *route_config) {
    return route_config->respond.is_given || route_config->redirect.to.source;
}

/* Its routes, and last the one for all other paths. */
static inline size_t site_route_count(const site *site_config) {
    return site_config->routes.count + 1;
}

/* Where a route sends requests: its origins, then any `forward_auth` service. NULL past the last.
 */
static inline upstream *route_upstream(route *route_config, size_t index) {
    return index == 0   ? &route_config->upstream
           : index == 1 ? route_config->forward_auth.service
                        : NULL;
}

static inline route *site_route(const site *site_config, size_t index) {
    return index < site_config->routes.count ? &site_config->routes.items[index]
                                             : (route *)&site_config->whole;
}

/* A place among the routes of all sites. All zero is the start. */
typedef struct route_cursor {
    size_t site, routes_passed;
} route_cursor;

/* NULL after the last. A site's own route comes before the others, which inherit from it. */
route *site_list_next_route(const site_list *sites, route_cursor *at);
