#include "proxy/pipeline/site.h"

static void route_complete(route *rule, const site *owner, const proxy_wide_options *wide) {
    const site_set *set = owner->set;
    rule->require_tls.https_port = wide->https_port;
    rule->require_tls.needs_certificate =
        tls_sites_demands_certificate(set->certificates, (size_t)(owner - set->sites.items));
    rule->prefetch = (prefetch_route){&owner->prefetch, wide->prefetch, &rule->cache};
    rule->cache.upstream = &rule->upstream;
    rule->upstream.head_limits = wide->head_limits;
    rule->upstream.tunnel_timeout_ms = wide->tunnel_timeout_ms;
}

void site_set_complete(site_set *set, const proxy_wide_options *wide) {
    for (size_t i = 0; i < set->sites.count; i++) {
        site *owner = &set->sites.items[i];
        owner->set = set;
        owner->is_logged = wide->has_access_log;
        for (size_t j = 0; j < site_route_count(owner); j++)
            route_complete(site_route(owner, j), owner, wide);
    }
}
