#include "proxy/pipeline/route_digest.h"

#include <xxhash.h>

/* A key that is not listed counts, so a new one is safe before anyone has thought about it. The
 * first two are in the name of every object, and of the routes only the chosen one matters. */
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

static XXH128_canonical_t take_digest(buffer *text) {
    XXH128_canonical_t digest;
    XXH128_canonicalFromHash(&digest, XXH3_128bits(buffer_span(text).data, buffer_size(text)));
    buffer_free(text);
    return digest;
}

static XXH128_canonical_t digest_of_site(const config *file, const site *site_config) {
    buffer text = {0};
    config_describe(file, site_config, sizeof *site_config, unrelated_keys, &text);
    /* Clients cannot send these on any route, if one route's `forward_auth` sets them. */
    for (size_t i = 0; i < site_config->auth_fields.count; i++)
        buffer_printf(&text, " %.*s", SPAN_ARG(site_config->auth_fields.items[i]));
    return take_digest(&text);
}

void route_digests_make(config *file, const site_list *sites) {
    for (size_t i = 0; i < sites->count; i++) {
        const site *site_config = &sites->items[i];
        XXH128_canonical_t of_site = digest_of_site(file, site_config);
        for (size_t j = 0; j < site_route_count(site_config); j++) {
            route *route_config = site_route(site_config, j);
            buffer text = {0};
            buffer_append(&text, span_make(&of_site, sizeof of_site));
            if (route_config != &site_config->whole)
                config_describe(file, route_config, sizeof *route_config, unrelated_keys, &text);
            XXH128_canonical_t digest = take_digest(&text);
            route_config->cache.route_digest =
                arena_copy(config_arena(file), span_make(&digest, sizeof digest));
        }
    }
}
