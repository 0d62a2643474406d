/* The keys of a site and of its routes. */
#include "base/config/config.h"
#include "base/config/regex_option.h"
#include "base/http/url.h"
#include "proxy/pipeline/route_actions.h"
#include "proxy/pipeline/route_match.h"
#include "proxy/pipeline/site_guards.h"

#define AT(field) offsetof(route, field)
static const option inherited_rows[] = {
    {"origins", OPTION_SECTION, AT(upstream.origins), .list = true, .table = &origin_option_table,
     .help = "Where requests go."},
    {"pool", OPTION_SECTION, AT(upstream.pool), .table = &pool_option_table,
     .help = "Timeouts, retries, health checks and TLS towards the origins."},
    {"cache", OPTION_SECTION, AT(cache), .table = &cache_route_option_table,
     .help = "What is cached, and under which key. `false` caches nothing."},
    {"compress", OPTION_SECTION, AT(compress), .table = &compress_option_table,
     .help = "Compresses text with zstd, Brotli or gzip. Default: off."},
    {NULL, OPTION_INLINE, AT(clients), .table = &allow_deny_option_table},
    {"basic_auth", OPTION_SECTION, AT(basic_auth), .table = &basic_auth_option_table,
     .help = "Asks for a name and a password from an htpasswd file. Default: off."},
    {"forward_auth", OPTION_SECTION, AT(forward_auth), .table = &forward_auth_option_table,
     .help = "Asks a service whether each request may pass. Default: off."},
    {"rate_limit", OPTION_SECTION, AT(rate_limits), .list = true, .table = &rate_rule_table,
     .help = "Limits on requests, for the whole farm (429). A request must pass them all. A "
             "route's list replaces the site's, and `[]` means no limit."},
    {"bandwidth_limit", OPTION_SECTION, AT(bandwidth), .table = &bandwidth_option_table,
     .help = "How fast each response is sent. Default: as fast as the client reads."},
    {"max_body_size", OPTION_SIZE, AT(body_limit.max_bytes),
     .help = "A larger request body gets 413. Default: any size."},
    {"redirect_to_https", OPTION_BOOL, AT(require_tls.redirects),
     .help = "Answers requests on plain listeners with a redirect."},
    {"access_log", OPTION_SECTION, AT(access_log), .table = &access_log_option_table,
     .help = "A log in place of `proxy.access_log`, or `off`. Without `format`, it uses that log's "
             "format."},
};

/* These have their own rules of inheritance; see route_actions.h. */
static const option action_rows[] = {
    {"respond", OPTION_SECTION, AT(respond), .table = &respond_option_table,
     .help = "Answers with a fixed response, and asks no origin."},
    {"redirect", OPTION_SECTION, AT(redirect), .table = &redirect_option_table,
     .help = "Answers with a redirect, and asks no origin."},
    {NULL, OPTION_INLINE, AT(rewrite), .table = &rewrite_option_table},
    {"error_pages", OPTION_SECTION, AT(error_pages.pages), .list = true, .named = true,
     .table = &error_page_table,
     .help = "Statuses, each with a file for the body of the proxy's own errors. A route's pages "
             "are added to the site's."},
    {"request_headers", OPTION_SECTION, AT(upstream.request_headers), .table = &header_edit_table,
     .help = "Edits on the way to the origin. The site's edits run first, then the route's."},
    {"response_headers", OPTION_SECTION, AT(response_headers), .table = &header_edit_table,
     .help = "Edits on the way to the client. The site's edits run first, then the route's."},
};

static const option_table inherited_table = {OPTION_ROWS(route, inherited_rows)};
static const option_table action_table = {OPTION_ROWS(route, action_rows)};

static void decode_path(config *file, const char *key, const char **field) {
    span path = span_of(*field), decoded;
    bool is_prefix = strcmp(key, "path") == 0;
    if (path.data[0] != '/' || span_has(path, '?') ||
        !url_decode(config_arena(file), path, &decoded) || span_has(decoded, '\0'))
        config_fault(file, field, "%s: write a %s that begins with /, with no query, such as %s%s",
                     key, is_prefix ? "prefix" : "path", is_prefix ? "/api/" : "/health",
                     span_has(SPAN("=~^"), path.data[0]) ? "; other matches are exact and regex"
                                                         : "");
    else if (span_has(path, '*'))
        config_fault(file, field, "%s: this is a %s, not a pattern; remove the *, or use regex",
                     key, is_prefix ? "prefix" : "whole path");
    else if (strstr(*field, "//") || strstr(*field, "/./") || strstr(*field, "/../"))
        config_fault(file, field, "%s: no request can match this; remove the empty or dot segment",
                     key);
    else
        *field = arena_copy(config_arena(file), decoded).data;
}

static void route_finish(config *file, void *loaded) {
    route *route_config = loaded;
    int kinds = !!route_config->path + !!route_config->exact + !!route_config->regex;
    if (kinds > 1)
        config_fault(file,
                     route_config->exact ? (void *)&route_config->exact : &route_config->regex,
                     "a route has one of path, exact and regex; remove the rest");
    else if (route_config->path)
        decode_path(file, "path", &route_config->path);
    else if (route_config->exact)
        decode_path(file, "exact", &route_config->exact);
    else if (kinds == 0 && route_conditions_exist(&route_config->conditions))
        route_config->path = "/";
    else if (kinds == 0)
        config_fault(file, route_config,
                     "routes: the key 'path' is missing; add it, or exact or regex");
    route_actions_prepare(file, route_config);
}

static const option route_rows[] = {
    {"path", OPTION_TEXT, AT(path),
     .help = "A prefix of the path; the longest that matches wins. The route inherits the keys "
             "that it leaves out from its site."},
    {"exact", OPTION_TEXT, AT(exact),
     .help = "In place of `path`: the whole path. It wins over `regex` and `path`."},
    {"regex", OPTION_CUSTOM, AT(regex), .custom = &regex_option,
     .help = "In place of `path`: a PCRE2 pattern for the decoded path. The first that matches "
             "wins over any `path`."},
    {NULL, OPTION_INLINE, AT(conditions), .table = &route_condition_table},
    {NULL, OPTION_INLINE, 0, .table = &inherited_table},
    {NULL, OPTION_INLINE, 0, .table = &action_table},
};
#undef AT

static const option_table route_table = {OPTION_ROWS(route, route_rows), .finish = route_finish};

static void check_origins(config *file, const site *site_config, const route *route_config) {
    if (route_config->upstream.origins.count > POOL_MOST_ORIGINS)
        config_fault(file, &route_config->upstream.origins, "origins: list at most %d",
                     POOL_MOST_ORIGINS);
    for (size_t i = 0; i < route_config->upstream.origins.count; i++)
        if ((route_config->upstream.origins.items[i].scheme == ORIGIN_TCP) != site_config->is_tcp)
            config_fault(
                file, &route_config->upstream.origins.items[i],
                "origins: tcp:// cannot be mixed with HTTP in one site; make it a site of its own");
}

static void route_inherit(config *file, route *route_config, const route *whole) {
    /* Saying how a route caches turns its cache on, even where its site's is off. */
    bool has_own_cache = config_given(file, &route_config->cache),
         enabled = route_config->cache.enabled;
    bool has_own_compress = config_given(file, &route_config->compress),
         compresses = route_config->compress.enabled;
    allow_deny_check_route(file, &route_config->clients, &whole->clients);
    config_inherit(file, &inherited_table, route_config, whole);
    if (has_own_compress)
        route_config->compress.enabled = compresses;
    if (has_own_cache)
        route_config->cache.enabled = enabled;
    route_actions_inherit(file, route_config, whole);
}

static void index_routes(config *file, site *site_config) {
    route_match_prepare(site_config, config_arena(file));
    for (size_t i = 0; i < site_config->routes.count; i++) {
        const route *route_config = &site_config->routes.items[i];
        const char *const *text = route_config->exact ? &route_config->exact : &route_config->path;
        const route *outer = route_config->outer;
        if (outer && !route_conditions_exist(&route_config->conditions) &&
            strcmp(outer->exact ? outer->exact : outer->path, *text) == 0)
            config_fault(file, text, "%s: an earlier route has %s too; merge them",
                         route_config->exact ? "exact" : "path", *text);
    }
}

static void site_finish(config *file, void *loaded) {
    site *site_config = loaded;
    route *whole = &site_config->whole;
    route_actions_prepare(file, whole);
    site_config->is_tcp =
        whole->upstream.origins.count > 0 && whole->upstream.origins.items[0].scheme == ORIGIN_TCP;
    check_origins(file, site_config, whole);
    if (whole->upstream.origins.count == 0 && site_config->routes.count == 0 &&
        !route_answers_itself(whole))
        config_fault(file, &whole->upstream.origins,
                     "the site has no origins; add origins: [http://HOST:PORT]");
    site_config->whole.upstream.offers_alpn = site_config->tls.alpn.count > 0;
    if (!site_config->is_tcp && whole->upstream.offers_alpn)
        config_fault(
            file, &site_config->tls.alpn,
            "alpn: this is for tcp:// sites; an HTTP site offers h2 and http/1.1 by itself");
    if (site_config->is_tcp && site_config->routes.count > 0)
        config_fault(file, &site_config->routes,
                     "routes: a tcp:// site sees no paths; remove them");

    for (size_t i = 0; !site_config->is_tcp && i < site_config->routes.count; i++) {
        route *route_config = &site_config->routes.items[i];
        check_origins(file, site_config, route_config);
        route_inherit(file, route_config, whole);
        if (route_config->upstream.origins.count == 0 && !route_answers_itself(route_config))
            config_fault(file, route_config,
                         "neither this route nor its site has origins; add some");
    }
    site_guards_finish(file, site_config);
    index_routes(file, site_config);
    route_actions_complete(file, site_config);
}

#define AT(field) offsetof(site, field)
static const option site_rows[] = {
    {NULL, OPTION_INLINE, AT(tls), .table = &tls_site_option_table},
    {NULL, OPTION_INLINE, AT(whole), .table = &inherited_table},
    {NULL, OPTION_INLINE, AT(whole), .table = &action_table},
    {"http2", OPTION_BOOL, AT(http2), .fallback = "true", .help = "Offers HTTP/2 to clients."},
    {"hsts", OPTION_SECTION, AT(hsts), .table = &hsts_option_table,
     .help = "Sends `Strict-Transport-Security` over TLS. Default: not sent."},
    {"prefetch", OPTION_SECTION, AT(prefetch), .table = &prefetch_option_table,
     .help = "Fetches the objects that a page embeds before the client asks. Default: off."},
    {"routes", OPTION_SECTION, AT(routes), .list = true, .table = &route_table,
     .help = "Other settings for some of the requests; see [Routes](guides/routes.md)."},
};

const option_table site_option_table = {OPTION_ROWS(site, site_rows), .finish = site_finish};
