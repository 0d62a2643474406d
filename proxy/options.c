#include "proxy/options.h"

#include "base/config/config.h"
#include "proxy/pipeline/route_limits.h"

enum { MOST_LISTENERS = 256 };

/* Routes have already taken their site's keys, but config_given does not know of those. */
static void inherit_access_log(config *file, const site *site_config,
                               const access_log_options *wide) {
    const access_log_options *own = &site_config->whole.access_log;
    for (size_t i = 0; i < site_route_count(site_config); i++) {
        access_log_options *log = &site_route(site_config, i)->access_log;
        if (!config_given(file, &log->path) && !config_given(file, &own->path))
            log->path = wide->path;
        if (!config_given(file, &log->format) && !config_given(file, &own->format))
            log->format = wide->format;
    }
}

static void check_site_listeners(config *file, const proxy_options *options,
                                 const tls_site_options *site_config) {
    for (size_t i = 0; i < site_config->listeners.count; i++) {
        const site_listener *wanted = &site_config->listeners.items[i];
        bool exists = false;
        for (size_t j = 0; j < options->server.listeners.count; j++)
            exists |= site_listener_covers(wanted, &options->server.listeners.items[j].at);
        if (!exists)
            config_fault(file, wanted,
                         "listen: proxy.listen has no %s; write one of its addresses, or a port",
                         wanted->text);
    }
}

static bool has_site(const proxy_options *options, const listener_options *listener) {
    for (size_t i = 0; i < options->sites.count; i++)
        if (tls_site_listens_at(&options->sites.items[i].tls, &listener->at))
            return true;
    return false;
}

static void proxy_options_finish(config *file, void *loaded) {
    proxy_options *options = loaded;
    options->has_rate_limits = route_limits_complete(file, &options->sites) ||
                               rate_rule_is_given(&options->server.limits.handshakes);
    if (options->server.listeners.count > MOST_LISTENERS) {
        config_fault(file, &options->server.listeners, "listen: write at most %d addresses",
                     MOST_LISTENERS);
        return;
    }
    for (size_t i = 0; i < options->sites.count; i++) {
        inherit_access_log(file, &options->sites.items[i], &options->server.access_log);
        check_site_listeners(file, options, &options->sites.items[i].tls);
    }
    bool any_certificate = false;
    for (size_t i = 0; i < options->sites.count; i++)
        any_certificate |= tls_site_has_certificate(&options->sites.items[i].tls);
    for (size_t i = 0; i < options->server.listeners.count; i++) {
        const listener_options *listener = &options->server.listeners.items[i];
        bool needs_certificate = listener->tls && !any_certificate;
        if (server_options_find_listener(&options->server, &listener->at) != listener)
            config_fault(file, &listener->at, "listen: %s is listed twice; remove one",
                         address_format(&listener->at).text);
        if (!has_site(options, listener))
            config_fault(
                file, &listener->at,
                "listen: no site is served on %s; add it to a site's `listen`, or remove it",
                address_format(&listener->at).text);
        if (needs_certificate)
            config_fault(
                file, &listener->at,
                "listen: no site has a certificate; give one cert and key, or add tls: false here");
    }
}

static const char *const unknown_host_choices[] = {"first", "reject", NULL};

#define AT(field) offsetof(proxy_options, field)
static const option rows[] = {
    {"listen", OPTION_SECTION, AT(server.listeners), .list = true, .required = true,
     .table = &listener_option_table, .help = "Where clients connect."},
    {"sites", OPTION_SECTION, AT(sites), .list = true, .required = true, .includes = true,
     .table = &site_option_table,
     .help =
         "What is served. An item `include: sites/*.yaml` stands for the sites in those files."},
    {"unknown_host", OPTION_CHOICE, AT(tls.unknown_host), .choices = unknown_host_choices,
     .fallback = "first",
     .help = "Who answers a client that asks for a name that no site has: the `first` site, or "
             "nobody. `reject` refuses the handshake, or answers 421."},
    {"tls", OPTION_SECTION, AT(tls), .table = &tls_option_table,
     .help = "Versions, ciphers and groups."},
    {"sessions", OPTION_SECTION, AT(sessions), .table = &tls_session_option_table,
     .help = "How TLS sessions are kept."},
    {"acme", OPTION_SECTION, AT(acme), .table = &acme_option_table,
     .help = "The certificate authority for sites with `acme: true`; see [ACME](guides/acme.md)."},
    {"cache", OPTION_SECTION, AT(store), .table = &store_option_table,
     .help = "Where objects are kept. Default: in memory only."},
    {"prefetch", OPTION_SECTION, AT(prefetch), .table = &prefetch_limit_table,
     .help = "Limits for the sites that prefetch."},
    {"compression", OPTION_SECTION, AT(compression), .table = &compression_limit_table,
     .help = "Limits for the sites that compress."},
    {"timeouts", OPTION_SECTION, AT(server.timeouts), .table = &server_timeout_table,
     .help = "How long clients may take."},
    {"limits", OPTION_SECTION, AT(server.limits), .table = &server_limit_table,
     .help = "Limits on clients' connections and requests."},
    {"access_log", OPTION_SECTION, AT(server.access_log), .table = &access_log_option_table,
     .help = "A line for each request. Default: off."},
    {"coalesce_events", OPTION_BOOL, AT(server.coalesces_events), .fallback = "true",
     .help = "Saves CPU in a worker that passes over 13,000 requests a second to origins, by "
             "letting events gather for up to 0.4 ms between its turns."},
    {"site_metrics", OPTION_NUMBER, AT(site_metrics_limit), .fallback = "1000", .may_be_off = true,
     .help = "How many sites get request metrics of their own, at 16 series each. The first sites "
             "to receive a request get them. The rest share `site=\"(other)\"`. `off`: no metrics "
             "by site."},
    {"renewal_check", OPTION_DURATION, AT(renewal_check_ms), .fallback = "2s",
     .help = "How often TLS and htpasswd files are checked for changes. With many certificates the "
             "interval grows to 3 ms for each. `0`: only on a reload."},
    {"drain_delay", OPTION_DURATION, AT(drain_delay_ms), .fallback = "1s",
     .help = "With an admin endpoint: how long a draining proxy fails `/ready` but still takes "
             "connections, so that balancers can stop sending clients first."},
    {"drain_event_streams", OPTION_DURATION, AT(drain_event_streams_ms), .fallback = "2s",
     .help = "How long a stopping proxy waits for a GET of `text/event-stream`, which would never "
             "end by itself. After an upgrade those get the whole `drain_timeout`."},
};

const option_table proxy_option_table = {OPTION_ROWS(proxy_options, rows),
                                         .finish = proxy_options_finish};
