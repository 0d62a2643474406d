#include "proxy/settings.h"

#include "base/memory.h"

#include <sys/resource.h>

enum { MOST_DEFAULT_CONNECTIONS = 250000 };

/* The rest of the descriptors are left for origins, files and the farm. */
static uint64_t default_connection_limit(void) {
    struct rlimit files = {.rlim_max = 1024};
    getrlimit(RLIMIT_NOFILE, &files);
    return MIN(files.rlim_max / 4 * 3, MOST_DEFAULT_CONNECTIONS);
}

static tls_sites *load_certificates(config *file, const proxy_options *options) {
    tls_site_plan *plans = memory_zeroed(options->sites.count, sizeof *plans);
    for (size_t i = 0; i < options->sites.count; i++) {
        const site *one = &options->sites.items[i];
        plans[i] = (tls_site_plan){&one->tls, one->is_tcp  ? TLS_ALPN_NONE
                                              : one->http2 ? TLS_ALPN_HTTP2
                                                           : TLS_ALPN_HTTP1};
    }
    tls_sites *built =
        tls_sites_build(file, &options->tls, &options->sessions, plans, options->sites.count);
    free(plans);
    return built;
}

settings *settings_load(config *file) {
    settings *loaded = NEW(settings);
    loaded->file = file;
    if (config_is_parsed(file) && !config_has(file, "proxy"))
        config_fault(file, NULL, "there is no 'proxy' section; add one with listen and sites");
    node_options_load(file, &loaded->node);
    admin_options_load(file, &loaded->admin);
    farm_options_load(file, &loaded->farm);

    size_t faults_before = config_fault_count(file);
    config_load(file, "proxy", &proxy_option_table, &loaded->proxy);
    if (!config_given(file, &loaded->node.name) && loaded->proxy.listeners.count > 0)
        loaded->farm.serves_at = loaded->proxy.listeners.items[0].at;
    if (loaded->proxy.limits.connections == 0)
        loaded->proxy.limits.connections = default_connection_limit();
    if (loaded->proxy.sites.count > 0 && config_fault_count(file) == faults_before)
        loaded->certificates = load_certificates(file, &loaded->proxy);
    return loaded;
}

static void link_route(settings *loaded, origin_registry *registry, const site *owner,
                       route *rule) {
    rule->members.items =
        arena_zeroed(config_arena(loaded->file), rule->origins.count * sizeof(origin *));
    for (size_t i = 0; i < rule->origins.count; i++) {
        fault why;
        origin *source = origin_registry_get(registry, &rule->origins.items[i], &rule->pool,
                                             site_name(owner), loaded->node.workers, &why);
        if (source)
            rule->members.items[rule->members.count++] = source;
        else
            config_fault(loaded->file, &rule->pool.tls, "pool: %s", why.text);
    }
}

void settings_link_origins(settings *loaded, origin_registry *registry) {
    for (size_t i = 0; i < loaded->proxy.sites.count; i++) {
        site *owner = &loaded->proxy.sites.items[i];
        link_route(loaded, registry, owner, &owner->whole);
        for (size_t j = 0; j < owner->routes.count; j++)
            link_route(loaded, registry, owner, &owner->routes.items[j]);
    }
}

void settings_each_origin(const settings *loaded, void (*visit)(void *context, origin *source),
                          void *context) {
    for (size_t i = 0; i < loaded->proxy.sites.count; i++) {
        const site *owner = &loaded->proxy.sites.items[i];
        for (size_t j = 0; j <= owner->routes.count; j++) {
            const route *rule = j < owner->routes.count ? &owner->routes.items[j] : &owner->whole;
            for (size_t k = 0; k < rule->members.count; k++)
                visit(context, rule->members.items[k]);
        }
    }
}

void settings_free(settings *loaded) {
    if (loaded->certificates)
        tls_sites_free(loaded->certificates);
    free(loaded);
}

void settings_free_with_config(settings *loaded) {
    config *file = loaded->file;
    settings_free(loaded);
    config_close(file);
}
