#include "balancer/options.h"

#include "balancer/bucket_plan.h"
#include "base/http/url.h"

static bool is_visible_ascii(span text) {
    for (size_t i = 0; i < text.size; i++)
        if ((uint8_t)text.data[i] <= ' ' || (uint8_t)text.data[i] >= 0x7f)
            return false;
    return true;
}

static bool health_url_parse(config *file, const char *text, void *field, fault *why) {
    health_url *health = field;
    url parts;
    bool is_url = url_split(span_of(text), &parts);
    health->is_https = is_url && span_equal_nocase(parts.scheme, SPAN("https"));
    if (!is_url || !(health->is_https || span_equal_nocase(parts.scheme, SPAN("http"))))
        return fault_set(
            why,
            "`%s` is not an http:// URL or an https:// one; write one like http://HOST:9400/ready",
            text);
    if (!is_visible_ascii(parts.target))
        return fault_set(why, "`%s` holds a space or another character to percent-encode", text);
    if (!endpoint_parse(&health->at, parts.authority, health->is_https ? 443 : 80, why))
        return false;
    const char *slash = span_starts_with(parts.target, SPAN("/")) ? "" : "/";
    health->target = arena_printf(config_arena(file), "%s%.*s", slash, SPAN_ARG(parts.target)).data;
    return true;
}

static const option_custom health_url_type = {"URL", sizeof(health_url), health_url_parse};

static const option backend_rows[] = {
    {"address", OPTION_ENDPOINT, offsetof(backend_options, address), .required = true,
     .help = "`HOST:PORT`. Each address that a name resolves to is a backend of its own."},
    {"health", OPTION_CUSTOM, offsetof(backend_options, health), .custom = &health_url_type,
     .help = "An `http://` or `https://` URL that answers 2xx or 3xx while the backend is healthy, "
             "and may report `{\"load\": 0.42}`: a proxy's `/ready`. If it names the same host as "
             "`address`, each of that host's addresses is asked. Left out, the check is a TCP "
             "connect."},
    {"weight", OPTION_NUMBER, offsetof(backend_options, weight), .fallback = "1", .least = 1,
     .most = 65535, .help = "The backend's share of the connections is proportional to this."},
};

static const option_table backend_table = {OPTION_ROWS(backend_options, backend_rows),
                                           .shorthand = "address"};

static const option listener_rows[] = {
    {"address", OPTION_ADDRESS, offsetof(balancer_listener, at), .required = true,
     .help = "`HOST:PORT`."},
    {"backend_port", OPTION_NUMBER, offsetof(balancer_listener, backend_port), .least = 1,
     .most = 65535,
     .help = "The backends' port for this listener's clients. Default: the one in each backend's "
             "`address`."},
};

static const option_table listener_table = {OPTION_ROWS(balancer_listener, listener_rows),
                                            .shorthand = "address"};

static const char *const spread_names[] = {
    [SPREAD_CONNECTION] = "connection", [SPREAD_CLIENT] = "client", NULL};

static const option rows[] = {
    {"listen", OPTION_SECTION, offsetof(balancer_options, listen), .list = true, .required = true,
     .table = &listener_table, .help = "Where clients connect."},
    {"backends", OPTION_SECTION, offsetof(balancer_options, backends), .list = true,
     .required = true, .table = &backend_table, .help = "The proxies: at most 256 addresses."},
    {"health_tls", OPTION_SECTION, offsetof(balancer_options, health_tls),
     .table = &admin_caller_option_table,
     .help = "For `https://` health URLs. Renewed files need no reload."},
    {"proxy_protocol", OPTION_BOOL, offsetof(balancer_options, proxy_protocol), .fallback = "false",
     .help = "Starts each backend connection with a PROXY v2 header that names the client."},
    {"http3", OPTION_BOOL, offsetof(balancer_options, http3), .fallback = "false",
     .help = "Also relays UDP on the `listen` addresses, to the backends that have `http3`."},
    {"spread", OPTION_CHOICE, offsetof(balancer_options, spread), .choices = spread_names,
     .fallback = "connection",
     .help = "What is hashed to choose a backend: the client's address and port, or its address "
             "alone."},
    {"interval", OPTION_DURATION, offsetof(balancer_options, interval_ms), .fallback = "5s",
     .least = 10, .help = "The time between two decisions on a backend's load."},
    {"check_interval", OPTION_DURATION, offsetof(balancer_options, check_interval_ms),
     .fallback = "1s", .least = 10,
     .help = "The time between health checks. If `interval` is shorter, that is used."},
    {"check_timeout", OPTION_DURATION, offsetof(balancer_options, check_timeout_ms),
     .fallback = "1s", .least = 10,
     .help = "How long a health check may take. Two unanswered ones in a row put a backend down."},
    {"resolve_interval", OPTION_DURATION, offsetof(balancer_options, resolve_interval_ms),
     .fallback = "5s", .least = 100, .help = "The time between look-ups of a backend's name."},
    {"connect_timeout", OPTION_DURATION, offsetof(balancer_options, connect_timeout_ms),
     .fallback = "2s", .least = 10,
     .help = "How long a backend may take to accept a connection before another is tried."},
    {"idle_timeout", OPTION_DURATION, offsetof(balancer_options, idle_timeout_ms), .fallback = "1h",
     .least = 10, .help = "Resets a connection on which nothing has moved for this long."},
    {"half_closed_timeout", OPTION_DURATION, offsetof(balancer_options, half_closed_timeout_ms),
     .fallback = "2m", .least = 10,
     .help = "Replaces `idle_timeout` once one side has finished sending, if it is shorter."},
    {"drain_delay", OPTION_DURATION, offsetof(balancer_options, drain_delay_ms), .fallback = "0s",
     .help = "How long a stopping balancer still accepts connections after `/ready` has begun to "
             "fail. Set it above the time that whatever watches `/ready` takes to notice."},
    {"max_connections", OPTION_NUMBER, offsetof(balancer_options, max_connections),
     .fallback = "100000", .least = 1,
     .help = "Clients beyond this are closed at once. It is lowered to what the limit on open "
             "files allows."},
};

static void check_listeners(config *file, const balancer_options *options) {
    if (options->listen.count == 0)
        config_fault(file, &options->listen, "`listen` needs at least one address");
    for (size_t i = 0; i < options->listen.count; i++)
        for (size_t earlier = 0; earlier < i; earlier++)
            if (address_equal(&options->listen.items[i].at, &options->listen.items[earlier].at))
                config_fault(file, &options->listen.items[i], "%s is listed twice; remove one",
                             address_format(&options->listen.items[i].at).text);
}

static bool is_own_listener(const balancer_options *options, const endpoint *backend) {
    address at;
    if (!address_from_host(&at, span_of(backend->host), backend->port))
        return false;
    bool is_loopback = strcmp(backend->host, "::1") == 0 || strncmp(backend->host, "127.", 4) == 0;
    for (size_t i = 0; i < options->listen.count; i++) {
        const address *own = &options->listen.items[i].at;
        bool shares_port =
            own->any.sa_family == at.any.sa_family && address_port(own) == backend->port;
        if (address_equal(&at, own) || (shares_port && is_loopback && address_is_wildcard(own)))
            return true;
    }
    return false;
}

static void check_backend_ports(config *file, const balancer_options *options, endpoint backend) {
    for (size_t i = 0; i < options->listen.count; i++) {
        const uint64_t *port = &options->listen.items[i].backend_port;
        backend.port = (uint16_t)*port;
        if (*port > 0 && is_own_listener(options, &backend))
            config_fault(file, port, "%s is this balancer's own address; name a proxy's port",
                         endpoint_format(&backend).text);
    }
}

static void check_backend(config *file, const balancer_options *options, size_t index) {
    const endpoint *at = &options->backends.items[index].address;
    endpoint_text name = endpoint_format(at);
    if (at->is_unix)
        config_fault(file, at, "a backend cannot be a unix socket; write HOST:PORT");
    else if (is_own_listener(options, at))
        config_fault(file, at, "%s is this balancer's own address; name a proxy", name.text);
    else
        check_backend_ports(file, options, *at);
    for (size_t earlier = 0; earlier < index; earlier++)
        if (strcmp(name.text, endpoint_format(&options->backends.items[earlier].address).text) == 0)
            config_fault(file, at, "%s is listed twice; raise its `weight` instead", name.text);
}

static void release_health_client(void *client) {
    tls_client_free(client);
}

static void load_health_client(config *file, balancer_options *options) {
    bool is_needed = false;
    for (size_t i = 0; i < options->backends.count; i++)
        is_needed |= options->backends.items[i].health.is_https;
    if (!is_needed)
        return;
    fault why;
    options->health_client_stamp = tls_client_stamp(&options->health_tls.files);
    options->health_client = tls_client_create(&options->health_tls.files, &why);
    if (options->health_client)
        config_on_close(file, release_health_client, options->health_client);
    else
        config_fault(file, &options->health_tls, "health_tls: %s", why.text);
}

static void options_finish(config *file, void *loaded) {
    balancer_options *options = loaded;
    load_health_client(file, options);
    check_listeners(file, options);
    if (options->backends.count == 0 || options->backends.count > BACKEND_LIMIT) {
        config_fault(file, &options->backends, "`backends` needs from 1 to %d entries",
                     BACKEND_LIMIT);
        return;
    }
    for (size_t i = 0; i < options->backends.count; i++)
        check_backend(file, options, i);
}

const option_table balancer_option_table = {OPTION_ROWS(balancer_options, rows),
                                            .finish = options_finish};

void balancer_options_load(config *file, balancer_options *options) {
    if (config_ok(file) && !config_has(file, "balancer"))
        config_fault(file, NULL, "no `balancer` section; add one with `listen` and `backends`");
    config_load(file, "balancer", &balancer_option_table, options);
}
