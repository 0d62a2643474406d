#include "proxy/compress/options.h"

#include "base/config/config.h"

#define AT(field) offsetof(compress_options, field)
static const option rows[] = {
    {"enabled", OPTION_BOOL, AT(enabled),
     .help = "Compresses responses. `compress: true` sets this, and so does giving any key below."},
    {"codings", OPTION_CHOICE, AT(codings), .list = true, .choices = coding_names,
     .fallback = "zstd, br, gzip",
     .help =
         "What is offered. Among those to which a client gives equal weight, the first is used."},
    {"types", OPTION_TEXT, AT(types), .list = true,
     .fallback = "text/*, *+json, *+xml, application/json, application/javascript, "
                 "application/x-javascript, application/xml, application/x-ndjson, "
                 "application/yaml, application/wasm, font/ttf, font/otf, image/x-icon, "
                 "image/vnd.microsoft.icon",
     .help = "The media types to compress. A `*` may stand at the start or at the end."},
    {"min_size", OPTION_SIZE, AT(min_bytes), .fallback = "512",
     .help = "A body that is known to be smaller is sent as it is."},
    {"personal", OPTION_BOOL, AT(personal),
     .help = "Also compresses responses that are meant for one user. That can [reveal their "
             "secrets](guides/compression.md#personal-responses)."},
    {"zstd_level", OPTION_NUMBER, AT(levels[CODING_ZSTD]), .fallback = "3", .least = 1, .most = 12,
     .help = "The zstd level for responses that are compressed while the client waits."},
    {"br_level", OPTION_NUMBER, AT(levels[CODING_BROTLI]), .fallback = "4", .least = 2, .most = 6,
     .help = "The same for Brotli."},
    {"gzip_level", OPTION_NUMBER, AT(levels[CODING_GZIP]), .fallback = "4", .least = 1, .most = 9,
     .help = "The same for gzip."},
};
#undef AT

static bool is_type_pattern(span pattern) {
    if (span_starts_with(pattern, SPAN("*"))) {
        span suffix = span_after(pattern, 1);
        return suffix.size == 0 || (http_is_token(suffix) && !span_has(suffix, '*'));
    }
    span subtype = pattern, type = span_cut(&subtype, '/');
    return http_is_token(type) && http_is_token(subtype) &&
           !span_has(span_first(pattern, pattern.size - 1), '*');
}

static void finish(config *file, void *loaded) {
    compress_options *options = loaded;
    if (!config_given(file, &options->enabled))
        options->enabled = true;
    for (size_t i = 0; i < options->types.count; i++)
        if (!is_type_pattern(span_of(options->types.items[i])))
            config_fault(file, &options->types.items[i],
                         "types: '%s' is no media type; write one such as text/html, text/* or "
                         "\"*+json\"",
                         options->types.items[i]);
}

const option_table compress_option_table = {OPTION_ROWS(compress_options, rows),
                                            .shorthand = "enabled", .finish = finish};

#define AT(field) offsetof(compression_limits, field)
static const option limit_rows[] = {
    {"memory", OPTION_SIZE, AT(memory_bytes), .fallback = "64MiB", .least = MIB,
     .help =
         "For the encoders of all responses under way. Further responses are sent as they are."},
    {"queue", OPTION_NUMBER, AT(queue_length), .fallback = "128", .least = 1,
     .help = "A worker is busy when this many responses wait for it to compress them. It then "
             "sends further responses as they are."},
    {"recompress_after", OPTION_NUMBER, AT(recompress_after), .fallback = "64", .most = 1000000,
     .help = "After this many hits on one worker, a stored copy is compressed harder in the "
             "background. `0`: never."},
};

const option_table compression_limit_table = {OPTION_ROWS(compression_limits, limit_rows)};

static bool type_matches(span type, span pattern) {
    if (span_ends_with(pattern, SPAN("*")))
        return span_starts_with_nocase(type, span_first(pattern, pattern.size - 1));
    if (!span_starts_with(pattern, SPAN("*")))
        return span_equal_nocase(type, pattern);
    span suffix = span_after(pattern, 1);
    return type.size >= suffix.size &&
           span_equal_nocase(span_after(type, type.size - suffix.size), suffix);
}

bool compress_options_list_type(const compress_options *options, span content_type) {
    span type = span_trim(span_cut(&content_type, ';'));
    for (size_t i = 0; i < options->types.count; i++)
        if (type_matches(type, span_of(options->types.items[i])))
            return true;
    return false;
}
