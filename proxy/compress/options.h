/* The keys of `compress`, for a site or route, and of `proxy.compression`. */
#pragma once

#include "base/config/option.h"
#include "proxy/compress/coding.h"

typedef struct compression_limits {
    uint64_t memory_bytes, queue_length, recompress_after;
} compression_limits;

typedef struct compress_options {
    bool enabled, personal;
    coding_list codings;
    option_texts types;
    uint64_t min_bytes;
    uint64_t levels[CODING_COUNT];
    const compression_limits *limits; /* not a key: the proxy's */
} compress_options;

extern const option_table compress_option_table, compression_limit_table;

/* Whether `types` has the media type of this Content-Type. */
bool compress_options_list_type(const compress_options *options, span content_type);
