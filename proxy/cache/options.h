/* What a site or a route says about caching, under its `cache:` key. */
#pragma once

#include "base/config/option.h"

/* Request fields that commonly say who is asking, besides Cookie and Authorization. */
#define USUAL_IDENTITY_HEADERS "X-Api-Key, X-Auth-Token, X-Forwarded-User, X-Remote-User"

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

typedef struct status_lifetime {
    const char *name; /* the status, as written */
    unsigned status;
    uint64_t lifetime_ms;
} status_lifetime;

typedef struct cache_route_options {
    bool enabled;
    uint64_t default_lifetime_ms; /* 0 if there is none */
    ARRAY_OF(status_lifetime) lifetime_by_status;
    bool guess_lifetime;
    uint64_t stale_if_error_ms;
    uint64_t share_wait_ms;
    bool obey_client;
    bool invalidate_farm;
    cache_key_options key;

    /* The rest are not keys. */
    const struct upstream *upstream;             /* the route's origins */
    const struct header_edits *response_headers; /* the route's; may be NULL */
    option_texts identity_headers;               /* the site's `prefetch.match_headers` */
    span route_digest;                           /* with peers; see pipeline/route_digest.h */
} cache_route_options;

extern const option_table cache_route_option_table;

/* Its item in `lifetime_by_status`, or NULL. */
const status_lifetime *cache_route_find_status(const cache_route_options *options, unsigned status);

/* The lifetime that the route gives a response with this status, where the origin states none.
 * False, with 0, if it gives none. */
bool cache_route_lifetime(const cache_route_options *options, unsigned status,
                          uint64_t *lifetime_ms);

/* These statuses depend on something in one request that is not in the key, so storing them would
 * let one client break the URL for everyone. RFC 6585 forbids storing the four that it defines. */
bool cache_status_is_never_stored(unsigned status);
