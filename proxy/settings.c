#include "proxy/settings.h"

#include "base/core/memory.h"
#include "base/telemetry/log.h"
#include "proxy/http3/support.h"
#include "proxy/pipeline/route_digest.h"
#include "proxy/tls/quic_server.h"
#include "proxy/user_files.h"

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

static acme_plan *plan_acme(config *file, const proxy_options *options) {
    acme_plan_input input = {.options = &options->acme};
    input.sites.items =
        arena_alloc(config_arena(file), options->sites.count * sizeof(const tls_site_options *));
    for (size_t i = 0; i < options->sites.count; i++)
        if (options->sites.items[i].tls.uses_acme)
            input.sites.items[input.sites.count++] = &options->sites.items[i].tls;
    for (size_t i = 0; i < options->server.listeners.count; i++) {
        input.has_tls_listener |= options->server.listeners.items[i].tls;
        input.has_plain_listener |= !options->server.listeners.items[i].tls;
    }
    return acme_plan_make(file, &input);
}

static uint16_t first_https_port(const server_options *options) {
    for (size_t i = 0; i < options->listeners.count; i++)
        if (options->listeners.items[i].tls)
            return address_port(&options->listeners.items[i].at);
    return 443;
}

static http3_adverts list_http3_listeners(config *file, const server_options *options) {
    http3_adverts found = {0};
    found.listeners.items =
        arena_alloc(config_arena(file), options->listeners.count * sizeof(address));
    for (size_t i = 0; i < options->listeners.count; i++)
        if (options->listeners.items[i].http3)
            found.listeners.items[found.listeners.count++] = options->listeners.items[i].at;
    return found;
}

static void make_route_digests(settings *loaded) {
    const server_options *server = &loaded->proxy.server;
    size_t count = server->listeners.count;
    address *listeners = arena_alloc(config_arena(loaded->file), count * sizeof *listeners);
    for (size_t i = 0; i < count; i++)
        listeners[i] = server->listeners.items[i].at;
    route_digests_make(loaded->file, &loaded->serving.sites.sites, listeners, count);
}

/* A renewal does not repeat the warning about the library. */
static void prepare_http3(settings *loaded, bool is_renewal) {
    const http3_adverts *adverts = &loaded->serving.sites.http3;
    if (adverts->listeners.count == 0)
        return;
    const listener_options *first =
        server_options_find_listener(&loaded->proxy.server, &adverts->listeners.items[0]);
    if (!is_renewal)
        http3_check_support(loaded->file, &first->http3);
    tls_sites_enable_quic(loaded->certificates, loaded->file, &loaded->proxy.tls);
}

static void prepare_serving(settings *loaded) {
    const server_options *server = &loaded->proxy.server;
    const proxy_wide_options wide = {.head_limits = server->limits.head,
                                     .tunnel_timeout_ms = server->timeouts.tunnel_ms,
                                     .prefetch = &loaded->proxy.prefetch,
                                     .compression = &loaded->proxy.compression,
                                     .https_port = first_https_port(server)};
    site_set *sites = &loaded->serving.sites;
    loaded->serving.options = server;
    *sites = (site_set){.sites = loaded->proxy.sites, .certificates = loaded->certificates};
    sites->http3 = list_http3_listeners(loaded->file, server);
    site_set_complete(sites, &wide);
    if (loaded->proxy.store.peers)
        make_route_digests(loaded);
    pipeline_tables_bind(&proxy_tables, sites);
}

static void load_proxy_section(settings *loaded, const settings *running) {
    config *file = loaded->file;
    size_t faults_before = config_fault_count(file);
    config_load(file, "proxy", &proxy_option_table, &loaded->proxy);
    if (loaded->proxy.server.limits.connections == 0)
        loaded->proxy.server.limits.connections = default_connection_limit();
    if (loaded->proxy.sites.count == 0 || config_fault_count(file) > faults_before)
        return;
    tls_files_list(&loaded->files, &loaded->proxy, config_arena(file));
    loaded->refused_renewals =
        user_files_load(file, &loaded->proxy, running ? &running->proxy : NULL);
    loaded->acme = running ? acme_plan_hold(running->acme) : plan_acme(file, &loaded->proxy);
    loaded->certificates =
        load_certificates(file, &loaded->proxy, running ? running->certificates : NULL);
    if (!loaded->certificates)
        return;
    loaded->refused_renewals += tls_sites_held_back(loaded->certificates);
    prepare_serving(loaded);
    prepare_http3(loaded, running != NULL);
}

static settings *settings_create(config *file) {
    settings *loaded = NEW(settings);
    loaded->file = file;
    if (config_is_parsed(file) && !config_has(file, "proxy"))
        config_fault(file, NULL, "there is no 'proxy' section; add one with listen and sites");
    node_options_load(file, &loaded->node);
    return loaded;
}

settings *settings_load_proxy(config *file) {
    settings *loaded = settings_create(file);
    load_proxy_section(loaded, NULL);
    return loaded;
}

settings *settings_load(config *file) {
    settings *loaded = settings_create(file);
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
    load_proxy_section(loaded, running);
    return loaded;
}

static bool attach_upstream(settings *loaded, origin_registry *registry, const site *site_config,
                            upstream *to, fault *why) {
    to->members.items =
        arena_zeroed(config_arena(loaded->file), to->origins.count * sizeof(proxy_origin *));
    to->members.urls = to->origins.items;
    for (size_t i = 0; i < to->origins.count; i++) {
        proxy_origin *origin =
            origin_registry_get(registry, &to->origins.items[i], &to->pool, site_name(site_config),
                                loaded->node.workers, why);
        if (!origin)
            return false;
        to->members.items[to->members.count++] = origin;
    }
    return true;
}

static void keep_old_origins(settings *loaded, upstream *renewed, const upstream *before,
                             const fault *why) {
    renewed->members.count = before->members.count;
    memcpy(renewed->members.items, before->members.items,
           before->members.count * sizeof(proxy_origin *));
    loaded->refused_renewals++;
    log_limited(LOG_ERROR, "renewal refused, the old files stay in use: pool: %s", why->text);
}

/* `before` is the same route in the settings that are being renewed, or NULL. */
static void attach_route(settings *loaded, origin_registry *registry, const site *site_config,
                         route *route_config, route *before) {
    upstream *to;
    for (size_t i = 0; (to = route_upstream(route_config, i)); i++) {
        fault why;
        if (attach_upstream(loaded, registry, site_config, to, &why))
            continue;
        if (before)
            keep_old_origins(loaded, to, route_upstream(before, i), &why);
        else if (to == &route_config->upstream)
            config_fault(loaded->file, &to->pool.tls, "pool: %s", why.text);
        else
            config_fault(loaded->file, &route_config->forward_auth.ca_file, "forward_auth: %s",
                         why.text);
    }
}

void settings_attach_origins(settings *loaded, origin_registry *registry, const settings *renewed) {
    for (size_t i = 0; i < loaded->proxy.sites.count; i++) {
        const site *site_config = &loaded->proxy.sites.items[i];
        for (size_t j = 0; j < site_route_count(site_config); j++)
            attach_route(loaded, registry, site_config, site_route(site_config, j),
                         renewed ? site_route(&renewed->proxy.sites.items[i], j) : NULL);
    }
}

void settings_each_origin(const settings *loaded,
                          void (*visit)(void *context, proxy_origin *origin), void *context) {
    route *route_config;
    for (route_cursor at = {0}; (route_config = site_list_next_route(&loaded->proxy.sites, &at));) {
        const upstream *to;
        for (size_t i = 0; (to = route_upstream(route_config, i)); i++)
            for (size_t j = 0; j < to->members.count; j++)
                visit(context, to->members.items[j]);
    }
}

static bool open_log(access_log_options *log, log_files *files, fault *why) {
    log->file = log->path ? log_files_get(files, log->path, why) : NULL;
    return !log->path || log->file;
}

const access_log_options *settings_open_logs(settings *loaded, log_files *files, fault *why) {
    if (!open_log(&loaded->proxy.server.access_log, files, why))
        return &loaded->proxy.server.access_log;
    route *route_config;
    for (route_cursor at = {0}; (route_config = site_list_next_route(&loaded->proxy.sites, &at));)
        if (!open_log(&route_config->access_log, files, why))
            return &route_config->access_log;
    return NULL;
}

void settings_mark_logs(const settings *loaded, log_files *files) {
    if (loaded->proxy.server.access_log.file)
        log_files_mark(files, loaded->proxy.server.access_log.file);
    const route *route_config;
    for (route_cursor at = {0}; (route_config = site_list_next_route(&loaded->proxy.sites, &at));)
        if (route_config->access_log.file)
            log_files_mark(files, route_config->access_log.file);
}

void settings_free(settings *loaded) {
    tls_sites_free(loaded->certificates);
    acme_plan_release(loaded->acme);
    tls_files_free(&loaded->files);
    free(loaded);
}

void settings_free_with_config(settings *loaded) {
    config *file = loaded->file;
    settings_free(loaded);
    config_close(file);
}
