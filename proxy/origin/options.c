#include "proxy/origin/options.h"

#include "base/config/config.h"
#include "base/http/http_message.h"
#include "base/http/url.h"

static bool parse_unix_url(config *file, const char *path, origin_url *out, fault *why) {
    if (strncmp(path, "///", 3) == 0)
        path += 2;
    span placed = arena_printf(config_arena(file), "unix:%s", *path ? config_path(file, path) : "");
    return endpoint_parse(&out->at, placed, 0, why);
}

static bool origin_url_parse(config *file, const char *text, void *field, fault *why) {
    static const struct {
        span name;
        uint16_t port;
    } schemes[] = {
        [ORIGIN_HTTP] = {SPAN_INIT("http"), 80},
        [ORIGIN_HTTPS] = {SPAN_INIT("https"), 443},
        [ORIGIN_TCP] = {SPAN_INIT("tcp"), 0},
    };
    origin_url *out = field;
    out->text = text;
    if (strncmp(text, "unix:", 5) == 0)
        return parse_unix_url(file, text + 5, out, why);

    url parts;
    bool is_url = url_split(span_trim(span_of(text)), &parts);
    for (size_t i = 0; is_url && i < COUNT_OF(schemes); i++) {
        if (!span_equal_nocase(parts.scheme, schemes[i].name))
            continue;
        if (parts.target.size > 0 && !span_equal(parts.target, SPAN("/")))
            return fault_set(why, "'%s' has a path; remove it, as requests keep their own", text);
        out->scheme = (origin_scheme)i;
        return endpoint_parse(&out->at, parts.authority, schemes[i].port, why);
    }
    return fault_set(why,
                     "'%s' is not an origin; write http://HOST:PORT, https://HOST:PORT, "
                     "tcp://HOST:PORT or unix:PATH",
                     text);
}

const option_custom origin_url_option = {"URL", sizeof(origin_url), origin_url_parse};

static const option origin_rows[] = {
    {"url", OPTION_CUSTOM, 0, .custom = &origin_url_option, .required = true,
     .help = "`http://`, `https://` or `unix:`; or `tcp://`, to pass on the decrypted bytes "
             "whatever they are."},
    {"weight", OPTION_NUMBER, offsetof(origin_url, weight), .fallback = "1", .least = 1,
     .most = 10000, .help = "Its share of the requests, against the other origins' weights."},
    {"backup", OPTION_BOOL, offsetof(origin_url, is_backup),
     .help = "It is used only when every other origin is down or has failed the request."},
};

const option_table origin_option_table = {OPTION_ROWS(origin_url, origin_rows), .shorthand = "url"};

static void health_options_finish(config *file, void *loaded) {
    const health_options *options = loaded;
    span host;
    uint16_t port;
    if (options->path && (options->path[0] != '/' || !http_is_target(span_of(options->path))))
        config_fault(file, &options->path, "path: write one that begins with /, such as /health");
    if (options->grpc && options->path)
        config_fault(file, &options->path, "path: a gRPC check has none; name a `service` instead");
    if (options->service && !options->grpc)
        config_fault(file, &options->service, "service: this is for gRPC checks; add grpc: true");
    if (options->host && !url_split_authority(span_of(options->host), &host, &port))
        config_fault(file, &options->host, "host: write a host name, such as example.com");
}

#define AT(field) offsetof(health_options, field)
static const option health_rows[] = {
    {"path", OPTION_TEXT, AT(path),
     .help = "Checks each address with a GET for this path. A 2xx or 3xx passes."},
    {"connect", OPTION_BOOL, AT(connect),
     .help = "With no `path`, checks each address by connecting to it."},
    {"grpc", OPTION_BOOL, AT(grpc),
     .help =
         "Checks each address by gRPC's health protocol, in place of `path`. `SERVING` passes."},
    {"service", OPTION_TEXT, AT(service),
     .help = "The service that such a check asks about. Default: the server as a whole."},
    {"host", OPTION_TEXT, AT(host), .help = "The check's `Host`. Default: the origin's own."},
    {"interval", OPTION_DURATION, AT(interval_ms), .fallback = "2s", .least = 10,
     .help = "The time between checks."},
    {"timeout", OPTION_DURATION, AT(timeout_ms), .fallback = "2s", .least = 10,
     .help = "A check that takes longer fails."},
    {"fall", OPTION_NUMBER, AT(fall), .fallback = "2", .least = 1, .most = 100,
     .help = "Failed checks in a row that mark an address as down."},
    {"rise", OPTION_NUMBER, AT(rise), .fallback = "2", .least = 1, .most = 100,
     .help = "Passed checks in a row that mark it as up again."},
};
#undef AT

static const option_table health_option_table = {
    OPTION_ROWS(health_options, health_rows), .shorthand = "path", .finish = health_options_finish};

static const char *const protocol_names[] = {"http1", "http2", NULL};

#define AT(field) offsetof(pool_options, field)
static const option pool_rows[] = {
    {"protocol", OPTION_CHOICE, AT(protocol), .choices = protocol_names, .fallback = "http1",
     .help = "gRPC needs `http2`, which is agreed by ALPN with `https://` origins, and assumed of "
             "`http://` and `unix:` ones."},
    {"connect_timeout", OPTION_DURATION, AT(connect_timeout_ms), .fallback = "5s", .least = 1,
     .help = "For each attempt to connect, with its TLS handshake."},
    {"response_timeout", OPTION_DURATION, AT(response_timeout_ms), .fallback = "60s", .least = 1,
     .help = "How long an origin may keep a request waiting, for the response's headers (504) or "
             "between pieces of a body."},
    {"idle_timeout", OPTION_DURATION, AT(idle_timeout_ms), .fallback = "30s", .least = 1,
     .help = "How long an unused connection is kept, unless its origin announces less in "
             "`Keep-Alive`."},
    {"ping_interval", OPTION_DURATION, AT(ping.interval_ms), .fallback = "10s", .least = 10,
     .help = "An HTTP/2 connection that has been silent for this long is sent a PING."},
    {"ping_timeout", OPTION_DURATION, AT(ping.timeout_ms), .fallback = "10s", .least = 10,
     .help = "If it then stays silent for this long, it is closed."},
    {"max_idle", OPTION_NUMBER, AT(max_idle), .fallback = "256", .most = 65535,
     .help = "Unused connections kept for each address and worker. 0 turns reuse off."},
    {"hash", OPTION_CUSTOM, AT(hash), .custom = &template_option, .may_be_off = true,
     .help =
         "Text with variables, such as `$cookie_sid`. Requests with one value go to one origin, on "
         "every proxy alike. Default, and for an empty value: the least busy origin."},
    {"tries", OPTION_NUMBER, AT(tries), .fallback = "3", .least = 1, .most = 16,
     .help = "Addresses that one request may try, where trying again is safe. Those that refuse "
             "the connection or have no route are not counted."},
    {"max_failures", OPTION_NUMBER, AT(max_failures), .fallback = "3", .most = 1000000,
     .help =
         "Failed requests in a row that mark an address as down for `failure_pause`. 0: never."},
    {"failure_pause", OPTION_DURATION, AT(failure_pause_ms), .fallback = "5s", .least = 1,
     .help = "How long such an address gets no requests, provided that another is up."},
    {"health", OPTION_SECTION, AT(health), .table = &health_option_table,
     .help = "Active health checks. Default: none."},
    {"resolve_interval", OPTION_DURATION, AT(resolve_interval_ms), .fallback = "5s", .least = 10,
     .help = "How often an origin's name is looked up."},
    {"proxy_protocol", OPTION_BOOL, AT(proxy_protocol),
     .help = "Begins each connection with a PROXY v2 header. Connections are then not reused."},
    {"ca", OPTION_PATH, AT(tls.ca_file),
     .help = "The CAs trusted for `https://` origins. Default: the system's."},
    {"server_name", OPTION_TEXT, AT(server_name),
     .help = "The name that their certificates must have, also sent as SNI. Default: the host in "
             "the URL."},
    {"cert", OPTION_PATH, AT(tls.cert), .help = "A client certificate to present to them."},
    {"key", OPTION_PATH, AT(tls.key), .help = "Its key, unless `cert` holds it."},
    {"insecure_skip_verify", OPTION_BOOL, AT(tls.skip_verify),
     .help =
         "Accepts any certificate. Anyone on the network path can then impersonate the origin."},
};

static void check_hash(config *file, const text_template *hash) {
    if (hash->source && !template_has_variables(hash))
        config_fault(
            file, hash,
            "hash: with no variable, one origin would get everything; write one like $remote_addr");
}

static void pool_options_finish(config *file, void *loaded) {
    check_hash(file, &((const pool_options *)loaded)->hash);
}

const option_table pool_option_table = {OPTION_ROWS(pool_options, pool_rows),
                                        .finish = pool_options_finish};
