#include "proxy/cache/options.h"

#include "base/config/config.h"
#include "base/http/http_message.h"

static bool token_parse(config *file, const char *text, void *field, fault *why) {
    if (!http_is_token(span_of(text)))
        return fault_set(why, "this is not a name: write it with no space, colon or quote");
    *(span *)field = arena_copy(config_arena(file), span_of(text));
    return true;
}

static const option_custom token = {"name", sizeof(span), token_parse};
static const char *const query_modes[] = {"keep", "sort", "ignore", NULL};

static const option key_rows[] = {
    {"query", OPTION_CHOICE, offsetof(cache_key_options, query), .fallback = "keep",
     .choices = query_modes,
     .help = "`keep` takes the query as it is, `sort` disregards the order of its parameters, and "
             "`ignore` leaves it out. The origin always gets the query that the client sent."},
    {"only_parameters", OPTION_TEXT, offsetof(cache_key_options, only_parameters), .list = true,
     .help = "If given, the only query parameters that count. A final `*` matches any ending."},
    {"ignore_parameters", OPTION_TEXT, offsetof(cache_key_options, ignore_parameters), .list = true,
     .help = "Query parameters that do not count, such as `utm_*`."},
    {"headers", OPTION_CUSTOM, offsetof(cache_key_options, headers), .list = true, .custom = &token,
     .help = "Request headers whose values tell objects apart, whatever `Vary` says."},
    {"cookies", OPTION_CUSTOM, offsetof(cache_key_options, cookies), .list = true, .custom = &token,
     .help = "Cookies whose values tell objects apart."},
};

static const option_table key_table = {OPTION_ROWS(cache_key_options, key_rows)};

bool cache_status_is_never_stored(unsigned status) {
    return status < 200 || status == 206 || status == 304 || status == 407 || status == 408 ||
           (status >= 411 && status <= 413) || status == 416 || status == 417 || status == 421 ||
           status == 428 || status == 429 || status == 431 || status == 511;
}

static void status_lifetime_finish(config *file, void *loaded) {
    status_lifetime *item = loaded;
    uint64_t status;
    if (!span_to_u64(span_of(item->name), &status) || status < 200 || status > 599)
        config_fault(file, &item->name,
                     "lifetime_by_status: '%.40s' is not a status; write one from 200 to 599 for "
                     "each lifetime",
                     item->name);
    else if (cache_status_is_never_stored((unsigned)status))
        config_fault(
            file, &item->name,
            "lifetime_by_status: a %s answers one request only, and is never stored; remove it",
            item->name);
    else
        item->status = (unsigned)status;
}

static const option status_rows[] = {
    {"lifetime", OPTION_DURATION, offsetof(status_lifetime, lifetime_ms), .required = true,
     .help = "How long a response with that status stays fresh."},
};

static const option_table status_table = {OPTION_ROWS(status_lifetime, status_rows),
                                          .shorthand = "lifetime",
                                          .finish = status_lifetime_finish};

static const option rows[] = {
    {"enabled", OPTION_BOOL, offsetof(cache_route_options, enabled), .fallback = "true",
     .help = "Whether responses are stored and reused. `cache: false` is short for this key."},
    {"default_lifetime", OPTION_DURATION, offsetof(cache_route_options, default_lifetime_ms),
     .help =
         "How long a response that states no lifetime stays fresh. Without this key or "
         "`guess_lifetime`, the origin is asked before each use. It never overrides the origin."},
    {"lifetime_by_status", OPTION_SECTION, offsetof(cache_route_options, lifetime_by_status),
     .list = true, .named = true, .table = &status_table,
     .help = "Statuses, each with its own `default_lifetime`, such as `{404: 1m}`. A status that "
             "is listed is stored even if it usually is not, such as 302."},
    {"guess_lifetime", OPTION_BOOL, offsetof(cache_route_options, guess_lifetime),
     .fallback = "false",
     .help = "Whether a response with no stated or default lifetime stays fresh for a tenth of the "
             "time since its `Last-Modified`, and at most a day. Never for a request with a cookie "
             "or credentials. Leave it off if the origin guards anything by the client's address."},
    {"stale_if_error", OPTION_DURATION, offsetof(cache_route_options, stale_if_error_ms),
     .help = "How long past its lifetime an object may be served when the origin fails, where the "
             "origin sent no `stale-if-error` and does not forbid it. Default: never."},
    {"share_wait", OPTION_DURATION, offsetof(cache_route_options, share_wait_ms), .fallback = "5s",
     .help = "How long a miss waits for the headers of another client's fetch of the same object "
             "before it fetches for itself. 0 turns sharing off."},
    {"obey_client", OPTION_BOOL, offsetof(cache_route_options, obey_client), .fallback = "true",
     .help = "Whether a request's `no-cache`, `max-age` and `min-fresh` can send it past a fresh "
             "object to the origin."},
    {"invalidate_farm", OPTION_BOOL, offsetof(cache_route_options, invalidate_farm),
     .fallback = "true",
     .help = "Whether a POST, PUT or other unsafe request invalidates its URL on every proxy, or "
             "only on the one that handled it. It applies also where `enabled` is false."},
    {"key", OPTION_SECTION, offsetof(cache_route_options, key), .table = &key_table,
     .help = "What tells two requests apart, beside scheme, host, port and path."},
};

const option_table cache_route_option_table = {OPTION_ROWS(cache_route_options, rows),
                                               .shorthand = "enabled"};

const status_lifetime *cache_route_find_status(const cache_route_options *options,
                                               unsigned status) {
    for (size_t i = 0; i < options->lifetime_by_status.count; i++)
        if (options->lifetime_by_status.items[i].status == status)
            return &options->lifetime_by_status.items[i];
    return NULL;
}

bool cache_route_lifetime(const cache_route_options *options, unsigned status,
                          uint64_t *lifetime_ms) {
    const status_lifetime *listed = cache_route_find_status(options, status);
    *lifetime_ms = listed ? listed->lifetime_ms : options->default_lifetime_ms;
    return listed || *lifetime_ms > 0;
}
