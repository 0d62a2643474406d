#include "proxy/pipeline/site.h"

static void route_complete(route *route_config, const site *site_config,
                           const proxy_wide_options *wide) {
    const site_set *set = site_config->set;
    route_config->require_tls.https_port = wide->https_port;
    route_config->require_tls.needs_certificate =
        tls_sites_demands_certificate(set->certificates, (size_t)(site_config - set->sites.items));
    route_config->prefetch =
        (prefetch_route){&site_config->prefetch, wide->prefetch, &route_config->cache};
    route_config->cache.upstream = &route_config->upstream;
    route_config->compress.limits = wide->compression;
    route_config->cache.response_headers = &route_config->response_headers;
    route_config->cache.identity_headers = site_config->prefetch.match_headers;
    route_config->upstream.is_logged = route_config->access_log.path != NULL;
    upstream *to;
    for (size_t i = 0; (to = route_upstream(route_config, i)); i++) {
        to->head_limits = wide->head_limits;
        to->tunnel_timeout_ms = wide->tunnel_timeout_ms;
    }
}

void site_set_complete(site_set *set, const proxy_wide_options *wide) {
    for (size_t i = 0; i < set->sites.count; i++) {
        site *site_config = &set->sites.items[i];
        site_config->set = set;
        for (size_t j = 0; j < site_route_count(site_config); j++) {
            route *route_config = site_route(site_config, j);
            route_complete(route_config, site_config, wide);
            site_config->is_logged |= route_config->upstream.is_logged;
        }
    }
}

route *site_list_next_route(const site_list *sites, route_cursor *at) {
    if (at->site < sites->count && at->routes_passed == site_route_count(&sites->items[at->site]))
        *at = (route_cursor){at->site + 1, 0};
    if (at->site == sites->count)
        return NULL;
    site *site_config = &sites->items[at->site];
    size_t passed = at->routes_passed++;
    return passed == 0 ? &site_config->whole : &site_config->routes.items[passed - 1];
}
