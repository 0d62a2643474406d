/* A request as the cache's rules see it, worked out in one pass over its fields. No I/O. */
#pragma once

#include "proxy/cache/storability.h"
#include "proxy/message/request.h"

/* Lies wholly in its request's arena. */
typedef struct cache_lookup {
    request *req;
    const cache_route_options *options;
    span target; /* as it enters the key */
    span name;
    directives control;
    storability_request traits;
    bool is_conditional; /* If-None-Match or If-Modified-Since */
    bool has_range;      /* and is a GET */
    bool is_for_origin;  /* has a precondition that only the origin may judge (RFC 9111 §4.3.2) */
    bool expects_a_stream; /* so it is never collapsed with another request */
} cache_lookup;

void cache_lookup_init(cache_lookup *lookup, request *req, const cache_route_options *options);

/* `traits` with `has_identity_header` worked out, which most hits can do without. */
storability_request cache_lookup_traits(const cache_lookup *lookup);

/* Whether the request shows no cookie and no credentials of any kind. A guessed lifetime holds only
 * between two such requests. */
bool cache_lookup_is_anonymous(const cache_lookup *lookup);

/* A copy of the lookup for a clone of its request, in the clone's arena. */
cache_lookup cache_lookup_for_clone(const cache_lookup *lookup, request *clone);

/* Turns a request into a GET of the whole object, with no conditions and no directives. */
void cache_lookup_make_plain(request *req);
