#include "proxy/pipeline/route_limits.h"

#include "proxy/pipeline/route_actions.h"

/* By names and patterns where there are any, so that a limit keeps its counts when a reload adds a
 * site or route before it. */
static void complete_route(config *file, const site_list *sites, const site *site_config,
                           route *route_config) {
    buffer owner = {0};
    if (site_config->tls.hosts.count > 0)
        buffer_printf(&owner, "site %s\n", site_name(site_config));
    else
        buffer_printf(&owner, "site number %td\n", site_config - sites->items);
    route_describe_choice(route_config, &owner);
    rate_rules_complete(file, &route_config->rate_limits, buffer_span(&owner),
                        route_config->regex ? regex_group_count(route_config->regex) : 0);
    buffer_free(&owner);
}

bool route_limits_complete(config *file, const site_list *sites) {
    bool has_any = false;
    for (size_t i = 0; i < sites->count; i++) {
        const site *site_config = &sites->items[i];
        const route *whole = &site_config->whole;
        for (size_t j = 0; j < site_route_count(site_config); j++) {
            route *next = site_route(site_config, j);
            bool inherits = next != whole && next->rate_limits.items == whole->rate_limits.items;
            if (next->rate_limits.count > 0 && !inherits)
                complete_route(file, sites, site_config, next);
            has_any |= next->rate_limits.count > 0;
        }
    }
    return has_any;
}
