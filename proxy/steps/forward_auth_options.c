/* The keys of `forward_auth`. */
#include "base/config/config.h"
#include "base/http/url.h"
#include "proxy/steps/forward_auth.h"

/* `unix:PATH:/TARGET`, as nginx writes it. */
static void split_unix_url(span text, span *server, auth_url *out) {
    span rest = span_after(text, strlen("unix:"));
    const char *end = rest.size > 0 ? memmem(rest.data, rest.size, ":/", 2) : NULL;
    *server = end ? span_first(text, (size_t)(end - text.data)) : text;
    out->authority = SPAN("localhost");
    out->target = span_after(text, server->size + 1);
}

static bool auth_url_parse(config *file, const char *text, void *field, fault *why) {
    memory_arena *arena = config_arena(file);
    auth_url *out = ARENA_NEW(arena, auth_url);
    span whole = span_trim(span_of(text)), server;
    url parts;
    if (span_starts_with(whole, SPAN("unix:"))) {
        split_unix_url(whole, &server, out);
    } else if (span_starts_with_nocase(whole, SPAN("http")) && url_split(whole, &parts)) {
        server = arena_join(arena, parts.scheme, SPAN("://"), parts.authority);
        out->authority = parts.authority;
        out->target = parts.target;
    } else {
        return fault_set(
            why, "'%s' is not a service's URL; write one like http://127.0.0.1:9091/verify, or off",
            text);
    }
    if (!span_starts_with(out->target, SPAN("/")))
        out->target = arena_join(arena, SPAN("/"), SPAN(""), out->target);
    if (!http_is_target(out->target))
        return fault_set(why, "'%s' holds a space or a control character; percent-encode it", text);
    if (span_has(out->target, '$'))
        return fault_set(why, "the URL takes no variables; the service learns of the request from "
                              "X-Forwarded-Uri and other headers");
    *(const auth_url **)field = out;
    return origin_url_option.parse(file, arena_copy(arena, server).data, &out->server, why);
}

static bool copied_name_parse(config *file, const char *text, void *field, fault *why) {
    (void)file;
    span name = *(span *)field = span_trim(span_of(text));
    http_name id = http_name_of(name);
    if (!http_is_token(name) || span_has(name, '*'))
        return fault_set(why, "'%s' is not a header name; list each name in full", text);
    bool is_ours = id != HTTP_OTHER &&
                   field_sender_of(&(http_field){.id = id, .name = name}) == SENDER_THIS_PROXY;
    if (is_ours || id == HTTP_HOST || id == HTTP_CONTENT_LENGTH || id == HTTP_EXPECT ||
        http_name_is_hop_by_hop(id))
        return fault_set(why, "%s is the proxy's to set; remove it", text);
    return true;
}

static void forward_auth_finish(config *file, void *loaded) {
    const forward_auth_options *options = loaded;
    const char *sign_in = options->sign_in;
    if (sign_in && (!http_is_target(span_of(sign_in)) || strchr(sign_in, '$') ||
                    (sign_in[0] != '/' && !url_split(span_of(sign_in), &(url){0}))))
        config_fault(file, &options->sign_in,
                     "sign_in: write a path or a URL with no variable, such as /oauth2/start");
}

static const option_custom auth_url_type = {"URL", sizeof(const auth_url *), auth_url_parse};
static const option_custom copied_name_type = {"name", sizeof(span), copied_name_parse};

#define AT(field) offsetof(forward_auth_options, field)
static const option rows[] = {
    {"url", OPTION_CUSTOM, AT(url), .custom = &auth_url_type, .required = true, .may_be_off = true,
     .help = "The URL that is requested from the service: `http://`, `https://` or "
             "`unix:SOCKET:/PATH`. In a route, `off` turns off the site's check."},
    {"copy_headers", OPTION_CUSTOM, AT(copy_headers), .list = true, .custom = &copied_name_type,
     .help =
         "Headers of the service's 2xx that the origin gets. No client of the site can send them."},
    {"sign_in", OPTION_TEXT, AT(sign_in), .may_be_off = true,
     .help = "Where a GET or HEAD is redirected when the service says 401, with its own URL in the "
             "argument `rd`. Default: the client gets the 401."},
    {"timeout", OPTION_DURATION, AT(timeout_ms), .fallback = "10s", .least = 1,
     .help = "How long the service may take to answer (504). A shorter `pool.response_timeout` "
             "applies too."},
    {"ca", OPTION_PATH, AT(ca_file),
     .help = "The CAs trusted for an `https://` service. Default: the system's."},
};
#undef AT

const option_table forward_auth_option_table = {OPTION_ROWS(forward_auth_options, rows),
                                                .shorthand = "url", .finish = forward_auth_finish};

void forward_auth_prepare(forward_auth_options *options, const pool_options *route_pool,
                          memory_arena *arena) {
    if (!options->url)
        return;
    upstream *service = options->service = ARENA_NEW(arena, upstream);
    service->origins.items = ARENA_NEW(arena, origin_url);
    service->origins.items[service->origins.count++] = options->url->server;

    /* Only the route's patience carries over. Its protocol, health checks and TLS are about other
     * servers. */
    service->pool = (pool_options){
        .connect_timeout_ms = MIN(route_pool->connect_timeout_ms, options->timeout_ms),
        .response_timeout_ms = MIN(route_pool->response_timeout_ms, options->timeout_ms),
        .idle_timeout_ms = route_pool->idle_timeout_ms,
        .max_idle = route_pool->max_idle,
        .tries = route_pool->tries,
        .max_failures = route_pool->max_failures,
        .failure_pause_ms = route_pool->failure_pause_ms,
        .resolve_interval_ms = route_pool->resolve_interval_ms,
        .tls.ca_file = options->ca_file,
    };
}
