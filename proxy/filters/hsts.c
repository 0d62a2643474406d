#include "proxy/filters/hsts.h"

#include "base/config/config.h"

#include <inttypes.h>

static void hsts_finish(config *file, void *loaded) {
    hsts_options *hsts = loaded;
    hsts->value = arena_printf(
        config_arena(file), "max-age=%" PRIu64 "%s%s", hsts->max_age_ms / 1000,
        hsts->include_subdomains ? "; includeSubDomains" : "", hsts->preload ? "; preload" : "");
}

static const option hsts_rows[] = {
    {"max_age", OPTION_DURATION, offsetof(hsts_options, max_age_ms), .fallback = "365d",
     .help = "How long browsers insist on HTTPS. `0` makes them forget."},
    {"include_subdomains", OPTION_BOOL, offsetof(hsts_options, include_subdomains),
     .help = "The same for every name below the site's."},
    {"preload", OPTION_BOOL, offsetof(hsts_options, preload),
     .help = "Adds `preload`, which consents to being put on the browsers' built-in lists."},
};

const option_table hsts_option_table = {OPTION_ROWS(hsts_options, hsts_rows),
                                        .shorthand = "max_age", .finish = hsts_finish};

static body_filter *add_hsts(const filter_call *call) {
    const hsts_options *options = call->options;
    if (call->req->is_https)
        http_fields_set(&call->head->fields, &call->req->arena, HTTP_STRICT_TRANSPORT_SECURITY,
                        options->value);
    return NULL;
}

static bool has_value(const void *options) {
    return ((const hsts_options *)options)->value.size > 0;
}

const filter hsts_filter = {.name = "hsts", .apply = add_hsts, .is_enabled = has_value};
