#include "proxy/options.h"

#include "base/config/config.h"

enum { MOST_LISTENERS = 256 };

static void proxy_options_finish(config *file, void *loaded) {
    const proxy_options *options = loaded;
    if (options->server.listeners.count > MOST_LISTENERS) {
        config_fault(file, &options->server.listeners, "listen: write at most %d addresses",
                     MOST_LISTENERS);
        return;
    }
    bool any_certificate = false;
    for (size_t i = 0; i < options->sites.count; i++)
        any_certificate |= options->sites.items[i].tls.certs.count > 0;
    for (size_t i = 0; i < options->server.listeners.count; i++) {
        const listener_options *listener = &options->server.listeners.items[i];
        bool needs_certificate = listener->tls && !any_certificate;
        if (server_options_find_listener(&options->server, &listener->at) != listener)
            config_fault(file, &listener->at, "listen: %s is listed twice; remove one",
                         address_format(&listener->at).text);
        if (needs_certificate)
            config_fault(
                file, &listener->at,
                "listen: no site has a certificate; give one cert and key, or add tls: false here");
    }
}

#define AT(field) offsetof(proxy_options, field)
static const option rows[] = {
    {"listen", OPTION_SECTION, AT(server.listeners), .list = true, .required = true,
     .table = &listener_option_table, .help = "Where clients connect."},
    {"sites", OPTION_SECTION, AT(sites), .list = true, .required = true,
     .table = &site_option_table,
     .help = "What is served. The first also answers a client that asks for no known name."},
    {"tls", OPTION_SECTION, AT(tls), .table = &tls_option_table,
     .help = "Versions, ciphers and groups."},
    {"sessions", OPTION_SECTION, AT(sessions), .table = &tls_session_option_table,
     .help = "How TLS sessions are kept."},
    {"cache", OPTION_SECTION, AT(store), .table = &store_option_table,
     .help = "Where objects are kept. Default: in memory only."},
    {"prefetch", OPTION_SECTION, AT(prefetch), .table = &prefetch_limit_table,
     .help = "Limits for the sites that prefetch."},
    {"compression", OPTION_SECTION, AT(compression), .table = &compression_limit_table,
     .help = "Limits for the sites that compress."},
    {"timeouts", OPTION_SECTION, AT(server.timeouts), .table = &server_timeout_table,
     .help = "How long clients may take."},
    {"limits", OPTION_SECTION, AT(server.limits), .table = &server_limit_table,
     .help = "How much clients may bring."},
    {"access_log", OPTION_SECTION, AT(server.access_log), .table = &access_log_option_table,
     .help = "A line for each request. Default: off."},
    {"renewal_check", OPTION_DURATION, AT(renewal_check_ms), .fallback = "2s",
     .help = "How often TLS files are looked at for renewal, but no more often than 3 ms "
             "for each certificate allows. `0`: only on a reload."},
    {"drain_delay", OPTION_DURATION, AT(drain_delay_ms), .fallback = "1s",
     .help = "With an admin endpoint: how long a draining proxy fails `/ready` but still takes "
             "connections, so that balancers can turn away first."},
};

const option_table proxy_option_table = {OPTION_ROWS(proxy_options, rows),
                                         .finish = proxy_options_finish};
