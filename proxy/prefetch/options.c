#include "proxy/prefetch/options.h"

#include "base/config/config.h"
#include "base/http/http_message.h"
#include "proxy/cache/options.h"

#include <fnmatch.h>

static const char *const kind_names[] = {
    [OBJECT_IMAGE] = "image",
    [OBJECT_SCRIPT] = "script",
    [OBJECT_STYLE] = "style",
    [OBJECT_PRELOAD] = "preload",
    NULL,
};

static const option site_rows[] = {
    {"enabled", OPTION_BOOL, offsetof(prefetch_options, enabled),
     .help = "Fetches the objects that a page embeds before the client asks for them. The origin "
             "then gets requests that a client may never make. `prefetch: true` sets this, and so "
             "does giving any key below."},
    {"kinds", OPTION_CHOICE, offsetof(prefetch_options, kinds), .list = true, .choices = kind_names,
     .fallback = "image, script, style, preload",
     .help = "What to fetch. A preloaded image, script or style counts as that kind; `preload` is "
             "every other preload, such as a font."},
    {"paths", OPTION_TEXT, offsetof(prefetch_options, paths), .list = true, .fallback = "*",
     .help = "Only objects whose path matches one of these shell patterns. `*` also matches `/`."},
    {"skip_paths", OPTION_TEXT, offsetof(prefetch_options, skip_paths), .list = true,
     .help = "Never objects whose path matches one of these, such as tracking pixels."},
    {"per_page", OPTION_NUMBER, offsetof(prefetch_options, per_page), .fallback = "32", .least = 1,
     .most = 1000, .help = "The most fetches that one page starts."},
    {"staging_time", OPTION_DURATION, offsetof(prefetch_options, staging_time_ms), .fallback = "5s",
     .least = 10, .most = 60000,
     .help = "How long the client has to ask for an uncacheable object, from the start of its "
             "fetch. Then the object is dropped and its origin connection closed."},
    {"match_headers", OPTION_TEXT, offsetof(prefetch_options, match_headers), .list = true,
     .fallback = USUAL_IDENTITY_HEADERS,
     .help =
         "Request headers that tell users apart, besides `Cookie` and `Authorization`. A staged "
         "object goes only to a request that has the same values. Under `cache.guess_lifetime` "
         "they count as credentials."},
};

static void check_patterns(config *file, const option_texts *patterns) {
    for (size_t i = 0; i < patterns->count; i++)
        if (patterns->items[i][0] != '/' && patterns->items[i][0] != '*')
            config_fault(file, &patterns->items[i],
                         "the pattern '%s' can match no path; begin it with '/' or '*'",
                         patterns->items[i]);
}

static void finish_site(config *file, void *loaded) {
    prefetch_options *rules = loaded;
    if (!config_given(file, &rules->enabled))
        rules->enabled = true;
    check_patterns(file, &rules->paths);
    check_patterns(file, &rules->skip_paths);
    for (size_t i = 0; i < rules->match_headers.count; i++)
        if (!http_is_token(span_of(rules->match_headers.items[i])))
            config_fault(file, &rules->match_headers.items[i],
                         "'%s' is not a header name; write one such as X-Api-Key",
                         rules->match_headers.items[i]);
}

const option_table prefetch_option_table = {OPTION_ROWS(prefetch_options, site_rows),
                                            .shorthand = "enabled", .finish = finish_site};

static const option limit_rows[] = {
    {"connections", OPTION_NUMBER, offsetof(prefetch_limits, connections), .fallback = "256",
     .least = 1, .help = "Origin connections that prefetches may use or hold, in all."},
    {"connections_per_client", OPTION_NUMBER, offsetof(prefetch_limits, connections_per_client),
     .fallback = "64", .least = 1, .help = "The same for one client address."},
    {"memory", OPTION_SIZE, offsetof(prefetch_limits, memory_bytes), .fallback = "32MiB",
     .least = 64 * KIB, .help = "Memory for staged bytes and their headers, in all."},
    {"memory_per_client", OPTION_SIZE, offsetof(prefetch_limits, memory_per_client_bytes),
     .fallback = "2MiB", .least = 64 * KIB, .help = "The same for one client address."},
    {"stage_size", OPTION_SIZE, offsetof(prefetch_limits, stage_bytes), .fallback = "16KiB",
     .least = KIB, .most = 16 * MIB,
     .help = "How much of an uncacheable object is read before the client asks for it."},
    {"decoders", OPTION_NUMBER, offsetof(prefetch_limits, decoders), .fallback = "32",
     .help =
         "Compressed pages that are read at one time, in all. Each takes about 60 KiB for gzip, "
         "and up to 7 MiB for Brotli."},
    {"decoders_per_client", OPTION_NUMBER, offsetof(prefetch_limits, decoders_per_client),
     .fallback = "4", .help = "The same for one client address."},
    {"scan_size", OPTION_SIZE, offsetof(prefetch_limits, scan_bytes), .fallback = "4MiB",
     .least = KIB, .most = 64 * MIB,
     .help = "How much of a page is searched for objects, after decompression."},
    {"max_load", OPTION_REAL, offsetof(prefetch_limits, max_load), .fallback = "0.8", .most = 1,
     .help = "A worker that is busy for more than this share of its time prefetches nothing."},
};

static void finish_limits(config *file, void *loaded) {
    const prefetch_limits *limits = loaded;
    if (limits->stage_bytes >= MIN(limits->memory_bytes, limits->memory_per_client_bytes))
        config_fault(file, &limits->stage_bytes,
                     "no object could be staged; make stage_size smaller than memory and "
                     "memory_per_client");
}

const option_table prefetch_limit_table = {OPTION_ROWS(prefetch_limits, limit_rows),
                                           .finish = finish_limits};

static bool any_matches(const option_texts *patterns, const char *path) {
    for (size_t i = 0; i < patterns->count; i++)
        if (fnmatch(patterns->items[i], path, 0) == 0)
            return true;
    return false;
}

bool prefetch_options_allow(const prefetch_options *rules, object_kind kind, const char *path) {
    for (size_t i = 0; i < rules->kinds.count; i++)
        if (rules->kinds.items[i] == kind)
            return any_matches(&rules->paths, path) && !any_matches(&rules->skip_paths, path);
    return false;
}
