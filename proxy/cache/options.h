/* What a site or a route says about caching, under its `cache:` key. */
#pragma once

#include "base/config/option.h"

typedef enum cache_query_mode {
    CACHE_QUERY_KEEP,
    CACHE_QUERY_SORT,
    CACHE_QUERY_IGNORE,
} cache_query_mode;

/* What tells two requests apart, beside scheme, host and path. */
typedef struct cache_key_options {
    cache_query_mode query;
    option_texts only_parameters, ignore_parameters;
    ARRAY_OF(span) headers, cookies;
    bool may_be_partitioned; /* not a key: some requests to the site have a `partition` */
} cache_key_options;

typedef struct cache_route_options {
    bool enabled;
    uint64_t default_lifetime_ms; /* 0: estimate from Last-Modified */
    uint64_t stale_if_error_ms;
    uint64_t share_wait_ms;
    bool obey_client;
    cache_key_options key;
    const struct upstream *upstream;             /* not a key: the route's origins */
    const struct header_edits *response_headers; /* not a key: the route's; may be NULL */
} cache_route_options;

extern const option_table cache_route_option_table;
