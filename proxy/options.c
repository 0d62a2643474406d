#include "proxy/options.h"

#include "base/config/config.h"

enum { MOST_LISTENERS = 256 };

#define AT(field) offsetof(listener_options, field)
static const option listener_rows[] = {
    {"address", OPTION_ADDRESS, AT(at), .required = true,
     .help = "Where to listen. `[::]` is IPv6 alone; list `0.0.0.0` too for both."},
    {"tls", OPTION_BOOL, AT(tls), .fallback = "true", .help = "`false` serves plain HTTP."},
    {"proxy_protocol_from", OPTION_NETWORK, AT(proxy_protocol_from), .list = true,
     .help = "These sources must send a PROXY v1 or v2 header, and no other may."},
    {"forwarded_for_from", OPTION_NETWORK, AT(forwarded_for_from), .list = true,
     .help = "These clients are HTTP proxies of yours: their `X-Forwarded-For` is extended, not "
             "replaced."},
};
#undef AT

static const option_table listener_table = {OPTION_ROWS(listener_options, listener_rows),
                                            .shorthand = "address"};

#define AT(field) offsetof(proxy_timeouts, field)
static const option timeout_rows[] = {
    {"handshake", OPTION_DURATION, AT(handshake_ms), .fallback = "10s", .least = 1,
     .help = "For the PROXY header and the TLS handshake together."},
    {"request_head", OPTION_DURATION, AT(request_head_ms), .fallback = "15s", .least = 1,
     .help = "For a request's whole head, from its first byte (408); and for a new connection's "
             "first byte."},
    {"client", OPTION_DURATION, AT(client_ms), .fallback = "60s", .least = 1,
     .help = "How long a client may stall while it sends a body (408) or reads a reply."},
    {"idle", OPTION_DURATION, AT(idle_ms), .fallback = "75s", .least = 1,
     .help = "How long a connection is kept between requests."},
    {"tunnel", OPTION_DURATION, AT(tunnel_ms), .fallback = "1h", .least = 1,
     .help = "How long a WebSocket, an event stream or a `tcp://` connection may be silent."},
};
#undef AT

static const option_table timeout_table = {OPTION_ROWS(proxy_timeouts, timeout_rows)};

#define AT(field) offsetof(proxy_limits, field)
static const option limit_rows[] = {
    {"header_size", OPTION_SIZE, AT(head.head_bytes), .fallback = "64KiB", .least = KIB,
     .most = MIB, .help = "The whole head of a request (431) or of an origin's reply (502)."},
    {"header_count", OPTION_NUMBER, AT(head.field_count), .fallback = "200", .least = 8,
     .most = 4096, .help = "The lines of such a head."},
    {"target_length", OPTION_SIZE, AT(head.target_bytes), .fallback = "16KiB", .least = 64,
     .most = MIB, .help = "A request's path and query (414)."},
    {"connections", OPTION_NUMBER, AT(connections), .least = 1,
     .help =
         "Client connections in all; further ones are closed at once. Default: three quarters of "
         "the limit on open files, and at most 250,000."},
    {"connections_per_client", OPTION_NUMBER, AT(connections_per_client),
     .help = "The same for one IPv4 address or IPv6 /64, as the PROXY header gives it. Default: no "
             "limit, since one address may stand for many people."},
    {"streams", OPTION_NUMBER, AT(streams), .fallback = "128", .least = 1, .most = 4096,
     .help = "Requests at once on one HTTP/2 connection."},
    {"resets", OPTION_NUMBER, AT(resets), .fallback = "500", .least = 1,
     .help = "Streams that one HTTP/2 client may abandon in ten seconds before it is sent away."},
    {"header_frames", OPTION_NUMBER, AT(header_frames), .fallback = "16", .least = 1, .most = 1024,
     .help = "HTTP/2 frames that one head may be spread over."},
};
#undef AT

static const option_table limit_table = {OPTION_ROWS(proxy_limits, limit_rows)};

const listener_options *proxy_options_find_listener(const proxy_options *options,
                                                    const address *at) {
    for (size_t i = 0; i < options->listeners.count; i++)
        if (address_equal(&options->listeners.items[i].at, at))
            return &options->listeners.items[i];
    return NULL;
}

static void proxy_options_finish(config *file, void *loaded) {
    const proxy_options *options = loaded;
    if (options->listeners.count > MOST_LISTENERS) {
        config_fault(file, &options->listeners, "listen: write at most %d addresses",
                     MOST_LISTENERS);
        return;
    }
    bool any_certificate = false;
    for (size_t i = 0; i < options->sites.count; i++)
        any_certificate |= options->sites.items[i].tls.certs.count > 0;
    for (size_t i = 0; i < options->listeners.count; i++) {
        const listener_options *listener = &options->listeners.items[i];
        bool needs_certificate = listener->tls && !any_certificate;
        if (proxy_options_find_listener(options, &listener->at) != listener)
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
    {"listen", OPTION_SECTION, AT(listeners), .list = true, .required = true,
     .table = &listener_table, .help = "Where clients connect."},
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
    {"timeouts", OPTION_SECTION, AT(timeouts), .table = &timeout_table,
     .help = "How long clients may take."},
    {"limits", OPTION_SECTION, AT(limits), .table = &limit_table,
     .help = "How much clients may bring."},
    {"access_log", OPTION_SECTION, AT(access_log), .table = &access_log_option_table,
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
