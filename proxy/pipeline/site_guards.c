#include "proxy/pipeline/site_guards.h"

enum { MOST_AUTH_FIELDS = 64 };

static void check_whole_site(config *file, const site *site_config) {
    const route *whole = &site_config->whole;
    if (site_config->is_tcp && whole->basic_auth.path)
        config_fault(file, &whole->basic_auth,
                     "basic_auth: a tcp:// site sees no requests; use allow or client_ca");
    if (site_config->is_tcp && whole->forward_auth.url)
        config_fault(file, &whole->forward_auth,
                     "forward_auth: a tcp:// site sees no requests; use allow or client_ca");
    if (config_given(file, &whole->clients.allow) && whole->clients.allow.count == 0)
        config_fault(
            file, &whole->clients.allow,
            "allow: an empty list would let everyone in; write `allow: all` or `deny: all`");
}

static void gather_auth_fields(config *file, field_names *all, const field_names *copied) {
    for (size_t i = 0; i < copied->count; i++) {
        if (forward_auth_is_credential(copied->items[i]) ||
            field_names_cover(all, copied->items[i]))
            continue;
        if (all->count == MOST_AUTH_FIELDS) {
            config_fault(file, &copied->items[i], "copy_headers: a site may copy at most %d names",
                         MOST_AUTH_FIELDS);
            return;
        }
        if (!all->items)
            all->items = arena_alloc(config_arena(file), MOST_AUTH_FIELDS * sizeof(span));
        all->items[all->count++] = copied->items[i];
    }
}

void site_guards_finish(config *file, site *site_config) {
    check_whole_site(file, site_config);
    for (size_t i = 0; i < site_route_count(site_config); i++) {
        route *route_config = site_route(site_config, i);
        forward_auth_prepare(&route_config->forward_auth, &route_config->upstream.pool,
                             config_arena(file));
        gather_auth_fields(file, &site_config->auth_fields,
                           &route_config->forward_auth.copy_headers);
    }
}
