/* The config keys of prefetch: a site's rules, and the limits of the whole process. */
#pragma once

#include "base/config/option.h"

typedef enum object_kind {
    OBJECT_IMAGE,
    OBJECT_SCRIPT,
    OBJECT_STYLE,
    OBJECT_PRELOAD, /* any other preload, such as a font */
} object_kind;

/* A site's `prefetch`. */
typedef struct prefetch_options {
    bool enabled;
    ARRAY_OF(object_kind) kinds;
    option_texts paths, skip_paths, match_headers;
    uint64_t per_page, staging_time_ms;
} prefetch_options;

/* `proxy.prefetch`. */
typedef struct prefetch_limits {
    uint64_t connections, connections_per_client;
    uint64_t memory_bytes, memory_per_client_bytes, stage_bytes;
    uint64_t decoders, decoders_per_client, scan_bytes;
    double max_load;
} prefetch_limits;

extern const option_table prefetch_option_table;
extern const option_table prefetch_limit_table;

/* Whether the site's rules let an object of this kind, at this decoded path, be prefetched. */
bool prefetch_options_allow(const prefetch_options *rules, object_kind kind, const char *path);
