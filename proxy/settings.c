#include "proxy/settings.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "proxy/tls/server.h"

#include <sys/resource.h>

enum { MOST_DEFAULT_CONNECTIONS = 250000 };

/* The rest of the descriptors are left for origins, files and the farm. */
static uint64_t default_connection_limit(void) {
    struct rlimit files = {.rlim_max = 1024};
    getrlimit(RLIMIT_NOFILE, &files);
    return MIN(files.rlim_max / 4 * 3, MOST_DEFAULT_CONNECTIONS);
}

static tls_sites *load_certificates(config *file, const proxy_options *options,
                                    const tls_sites *previous) {
    tls_site_plan *plans = memory_zeroed(options->sites.count, sizeof *plans);
    for (size_t i = 0; i < options->sites.count; i++) {
        const site *one = &options->sites.items[i];
        plans[i] = (tls_site_plan){&one->tls, one->is_tcp  ? TLS_ALPN_NONE
                                              : one->http2 ? TLS_ALPN_HTTP2
                                                           : TLS_ALPN_HTTP1};
    }
    tls_sites *built = tls_sites_build(file, &options->tls, &options->sessions, plans,
                                       options->sites.count, previous);
    free(plans);
    return built;
}

static uint16_t first_https_port(const server_options *options) {
    for (size_t i = 0; i < options->listeners.count; i++)
        if (options->listeners.items[i].tls)
            return address_port(&options->listeners.items[i].at);
    return 443;
}

static void prepare_serving(settings *loaded) {
    const server_options *server = &loaded->proxy.server;
    const proxy_wide_options wide = {.head_limits = server->limits.head,
                                     .tunnel_timeout_ms = server->timeouts.tunnel_ms,
                                     .prefetch = &loaded->proxy.prefetch,
                                     .compression = &loaded->proxy.compression,
                                     .https_port = first_https_port(server),
                                     .has_access_log = server->access_log.path != NULL};
    site_set *sites = &loaded->serving.sites;
    loaded->serving.options = server;
    *sites = (site_set){.sites = loaded->proxy.sites, .certificates = loaded->certificates};
    site_set_complete(sites, &wide);
    pipeline_tables_bind(&proxy_tables, sites);
}

static void load_proxy_section(settings *loaded, const tls_sites *previous) {
    config *file = loaded->file;
    size_t faults_before = config_fault_count(file);
    config_load(file, "proxy", &proxy_option_table, &loaded->proxy);
    if (loaded->proxy.server.limits.connections == 0)
        loaded->proxy.server.limits.connections = default_connection_limit();
    if (loaded->proxy.sites.count == 0 || config_fault_count(file) > faults_before)
        return;
    tls_files_list(&loaded->files, &loaded->proxy, config_arena(file));
    loaded->certificates = load_certificates(file, &loaded->proxy, previous);
    if (!loaded->certificates)
        return;
    loaded->refused_renewals = tls_sites_held_back(loaded->certificates);
    prepare_serving(loaded);
}

settings *settings_load(config *file) {
    settings *loaded = NEW(settings);
    loaded->file = file;
    if (config_is_parsed(file) && !config_has(file, "proxy"))
        config_fault(file, NULL, "there is no 'proxy' section; add one with listen and sites");
    node_options_load(file, &loaded->node);
    admin_options_load(file, &loaded->admin);
    farm_options_load(file, &loaded->farm);
    load_proxy_section(loaded, NULL);
    if (!config_given(file, &loaded->node.name) && loaded->proxy.server.listeners.count > 0)
        loaded->farm.serves_at = loaded->proxy.server.listeners.items[0].at;
    return loaded;
}

/* The admin token and the farm key are left unread: a renewal must not change them, nor fail
 * because of them. */
settings *settings_renew(const settings *running) {
    settings *loaded = NEW(settings);
    loaded->file = config_copy(running->file);
    node_options_load(loaded->file, &loaded->node);
    node_options_check_reload(loaded->file, &running->node, &loaded->node); /* keeps its defaults */
    load_proxy_section(loaded, running->certificates);
    return loaded;
}

static bool attach_route_origins(settings *loaded, origin_registry *registry,
                                 const site *site_config, route *route_config, fault *why) {
    route_config->upstream.members.items = arena_zeroed(
        config_arena(loaded->file), route_config->upstream.origins.count * sizeof(proxy_origin *));
    for (size_t i = 0; i < route_config->upstream.origins.count; i++) {
        proxy_origin *origin = origin_registry_get(
            registry, &route_config->upstream.origins.items[i], &route_config->upstream.pool,
            site_name(site_config), loaded->node.workers, why);
        if (!origin)
            return false;
        route_config->upstream.members.items[route_config->upstream.members.count++] = origin;
    }
    return true;
}

static void keep_old_origins(settings *loaded, route *renewed, const route *before,
                             const fault *why) {
    renewed->upstream.members.count = before->upstream.members.count;
    memcpy(renewed->upstream.members.items, before->upstream.members.items,
           before->upstream.members.count * sizeof(proxy_origin *));
    loaded->refused_renewals++;
    log_limited(LOG_ERROR, "renewal refused, the old files stay in use: pool: %s", why->text);
}

void settings_attach_origins(settings *loaded, origin_registry *registry, const settings *renewed) {
    for (size_t i = 0; i < loaded->proxy.sites.count; i++) {
        const site *site_config = &loaded->proxy.sites.items[i];
        for (size_t j = 0; j < site_route_count(site_config); j++) {
            route *route_config = site_route(site_config, j);
            fault why;
            if (attach_route_origins(loaded, registry, site_config, route_config, &why))
                continue;
            if (renewed)
                keep_old_origins(loaded, route_config,
                                 site_route(&renewed->proxy.sites.items[i], j), &why);
            else
                config_fault(loaded->file, &route_config->upstream.pool.tls, "pool: %s", why.text);
        }
    }
}

void settings_each_origin(const settings *loaded,
                          void (*visit)(void *context, proxy_origin *origin), void *context) {
    for (size_t i = 0; i < loaded->proxy.sites.count; i++) {
        const site *site_config = &loaded->proxy.sites.items[i];
        for (size_t j = 0; j < site_route_count(site_config); j++) {
            const origin_pool *members = &site_route(site_config, j)->upstream.members;
            for (size_t k = 0; k < members->count; k++)
                visit(context, members->items[k]);
        }
    }
}

void settings_free(settings *loaded) {
    tls_sites_free(loaded->certificates);
    tls_files_free(&loaded->files);
    free(loaded);
}

void settings_free_with_config(settings *loaded) {
    config *file = loaded->file;
    settings_free(loaded);
    config_close(file);
}
