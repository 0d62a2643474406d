#include "proxy/pipeline/route_digest.h"

#include "base/config/yaml_tree.h"

#include <xxhash.h>

/* A key that is not listed counts, so a new one is safe before anyone has thought about it. The
 * host is in the name of every object, `listen` is for describe_listener, and of the routes only
 * the chosen one matters. */
static const char *const unrelated_keys[] = {
    "hosts",
    "listen",
    "routes",
    "acme",
    "cert",
    "key",
    "passphrase_file",
    "ocsp",
    "ocsp_fetch",
    "http2",
    "hsts",
    "access_log",
    "compress",
    "error_pages",
    "response_headers",
    "bandwidth_limit",
    "rate_limit",
    "max_body_size",
    NULL,
};

/* Each host may keep such a file in a place of its own, so all that counts is that it has one. */
static const char *const certificate_paths[] = {
    "client_ca", "client_crl", "pool.ca", "pool.cert", "pool.key", "forward_auth.ca", NULL,
};

static const tree_omissions omitted = {.keys = unrelated_keys, .values = certificate_paths};

static XXH128_canonical_t take_digest(buffer *text) {
    XXH128_canonical_t digest;
    XXH128_canonicalFromHash(&digest, XXH3_128bits(buffer_span(text).data, buffer_size(text)));
    buffer_free(text);
    return digest;
}

/* Sites with one host are told apart by their first listeners. Each proxy has addresses of its own,
 * so an address stands for its place in `proxy.listen`. */
static void describe_listener(const site_listener *first, const address *listeners, size_t count,
                              buffer *text) {
    if (first->is_port_only) {
        buffer_printf(text, "port %u", (unsigned)address_port(&first->at));
        return;
    }
    for (size_t i = 0; i < count; i++)
        if (site_listener_covers(first, &listeners[i]))
            buffer_printf(text, "listener %zu", i);
}

static XXH128_canonical_t digest_of_site(const config *file, const site *site_config,
                                         const address *listeners, size_t listener_count) {
    buffer text = {0};
    if (site_config->tls.listeners.count > 0)
        describe_listener(site_config->tls.listeners.items, listeners, listener_count, &text);
    config_describe(file, site_config, sizeof *site_config, &omitted, &text);
    /* Clients cannot send these on any route, if one route's `forward_auth` sets them. */
    for (size_t i = 0; i < site_config->auth_fields.count; i++)
        buffer_printf(&text, " %.*s", SPAN_ARG(site_config->auth_fields.items[i]));
    return take_digest(&text);
}

void route_digests_make(config *file, const site_list *sites, const address *listeners,
                        size_t listener_count) {
    for (size_t i = 0; i < sites->count; i++) {
        const site *site_config = &sites->items[i];
        XXH128_canonical_t of_site = digest_of_site(file, site_config, listeners, listener_count);
        for (size_t j = 0; j < site_route_count(site_config); j++) {
            route *route_config = site_route(site_config, j);
            buffer text = {0};
            buffer_append(&text, span_make(&of_site, sizeof of_site));
            if (route_config != &site_config->whole)
                config_describe(file, route_config, sizeof *route_config, &omitted, &text);
            XXH128_canonical_t digest = take_digest(&text);
            route_config->cache.route_digest =
                arena_copy(config_arena(file), span_make(&digest, sizeof digest));
        }
    }
}
