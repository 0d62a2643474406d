#include "proxy/server/options.h"

#include "base/config/config.h"

#define AT(field) offsetof(listener_options, field)
static const option listener_rows[] = {
    {"address", OPTION_ADDRESS, AT(at), .required = true,
     .help = "Where to listen. `[::]` is IPv6 alone; list `0.0.0.0` too for both."},
    {"tls", OPTION_BOOL, AT(tls), .fallback = "true", .help = "`false` serves plain HTTP."},
    {"http3", OPTION_BOOL, AT(http3),
     .help = "Also serves [HTTP/3](guides/http3.md) on this UDP port, and says so by `Alt-Svc`."},
    {"proxy_protocol_from", OPTION_NETWORK, AT(proxy_protocol_from), .list = true,
     .help = "These sources must send a PROXY v1 or v2 header, and no other may."},
    {"forwarded_for_from", OPTION_NETWORK, AT(forwarded_for_from), .list = true,
     .help = "These clients are HTTP proxies of yours: they may name the client, scheme and "
             "host in `X-Forwarded-*` headers."},
};
#undef AT

static void listener_finish(config *file, void *loaded) {
    const listener_options *listener = loaded;
    if (listener->http3 && !listener->tls)
        config_fault(file, &listener->http3, "http3: HTTP/3 always has TLS; remove `tls: false`");
}

const option_table listener_option_table = {OPTION_ROWS(listener_options, listener_rows),
                                            .shorthand = "address", .finish = listener_finish};

#define AT(field) offsetof(server_timeouts, field)
static const option timeout_rows[] = {
    {"handshake", OPTION_DURATION, AT(handshake_ms), .fallback = "10s", .least = 1,
     .help = "For the PROXY header and the TLS handshake together."},
    {"request_head", OPTION_DURATION, AT(request_head_ms), .fallback = "15s", .least = 1,
     .help = "For a request's line and headers, from its first byte (408); and for a new "
             "connection's first byte."},
    {"client", OPTION_DURATION, AT(client_ms), .fallback = "60s", .least = 1,
     .help = "How long a client may stall while it sends a body (408) or reads a response."},
    {"idle", OPTION_DURATION, AT(idle_ms), .fallback = "75s", .least = 1,
     .help = "How long a connection is kept between requests."},
    {"tunnel", OPTION_DURATION, AT(tunnel_ms), .fallback = "1h", .least = 1,
     .help = "How long a WebSocket, an event stream or a `tcp://` connection may be silent."},
};
#undef AT

const option_table server_timeout_table = {OPTION_ROWS(server_timeouts, timeout_rows)};

#define AT(field) offsetof(server_limits, field)
static const option limit_rows[] = {
    {"header_size", OPTION_SIZE, AT(head.head_bytes), .fallback = "64KiB", .least = KIB,
     .most = MIB,
     .help = "The size of all headers of a request (431) or of an origin's response (502)."},
    {"header_count", OPTION_NUMBER, AT(head.field_count), .fallback = "200", .least = 8,
     .most = 4096, .help = "The number of header lines in either."},
    {"target_length", OPTION_SIZE, AT(head.target_bytes), .fallback = "16KiB", .least = 64,
     .most = MIB, .help = "A request's path and query (414)."},
    {"connections", OPTION_NUMBER, AT(connections), .least = 1,
     .help =
         "Client connections in all; further ones are closed at once. Default: three quarters of "
         "the limit on open files, and at most 250,000."},
    {"connections_per_client", OPTION_NUMBER, AT(connections_per_client),
     .help = "The same for one IPv4 address or IPv6 /64, as the PROXY header gives it. Default: no "
             "limit, since one address may stand for many people."},
    {"handshakes_per_client", OPTION_SECTION, AT(handshakes), .table = &handshake_rule_table,
     .help = "Full TLS handshakes by one IPv4 address or IPv6 /64, for the whole farm. Resumptions "
             "do not count. Default: no limit."},
    {"rate_limit_memory", OPTION_SIZE, AT(rate_memory_bytes), .fallback = "32MiB",
     .least = 16 * KIB, .most = 65536 * MIB,
     .help = "For the keys of all rate limits, at 24 bytes each. A change needs a restart or an "
             "upgrade."},
    {"streams", OPTION_NUMBER, AT(streams), .fallback = "128", .least = 1, .most = 4096,
     .help = "Requests at once on one HTTP/2 or HTTP/3 connection."},
    {"resets", OPTION_NUMBER, AT(resets), .fallback = "500", .least = 1,
     .help = "Streams that one HTTP/2 or HTTP/3 client may cancel in ten seconds before its "
             "connection is closed."},
    {"header_frames", OPTION_NUMBER, AT(header_frames), .fallback = "16", .least = 1, .most = 1024,
     .help = "HTTP/2 frames that one request's headers may be spread over."},
};
#undef AT

const option_table server_limit_table = {OPTION_ROWS(server_limits, limit_rows)};

const listener_options *server_options_find_listener(const server_options *options,
                                                     const address *at) {
    for (size_t i = 0; i < options->listeners.count; i++)
        if (address_equal(&options->listeners.items[i].at, at))
            return &options->listeners.items[i];
    return NULL;
}
