/* The name under which a request's object is stored: its URL, with the query as the route wants it,
 * then the headers and cookies that the route adds. No I/O. */
#pragma once

#include "base/http/url.h"
#include "proxy/cache/options.h"
#include "proxy/message/request.h"

/* `target` without what the route leaves out of the key. Often the same view. */
span key_target(memory_arena *arena, span target, const cache_key_options *options);

/* Rewrites the request's Host as the key spells it: in lower case, with no default port. Otherwise
 * the origin could answer one spelling, perhaps with a redirect to another, and that answer would
 * be stored for them all. */
void key_fold_host(request *req);
bool key_host_is_folded(const request *req);

/* `scheme://authority` in lower case with no default port, then `target`. */
span key_url(memory_arena *arena, bool is_tls, span authority, span target);

/* In the request's arena. `target` is from key_target. A host that no site names gets a name for
 * each site that answers it. */
span key_name(request *req, span target, const cache_key_options *options);

/* The request's `name` without the site's listener, which each proxy may spell with an address of
 * its own. Between peers, the route's digest tells such sites apart. */
span key_name_for_peers(request *req, span name);

/* The canonical host and the target that a name begins with. */
MUST_USE bool key_split_name(memory_arena *arena, span name, span *host, span *target);

/* Whether one URL can have several names. */
static inline bool key_has_extras(const cache_key_options *options) {
    return options->headers.count > 0 || options->cookies.count > 0;
}

/* A name's extras follow a newline. They are what depends on the client, such as a cookie. */
static inline bool key_name_has_extras(span name) {
    return span_has(name, '\n');
}

static inline span key_name_without_extras(span name) {
    return span_cut(&name, '\n');
}

/* The path and query that a URL asks for: never empty, and beginning with '/'. */
span key_target_of_url(memory_arena *arena, const url *parts);

/* The target that a Location or Content-Location refers to. False if it is on another host. */
MUST_USE bool key_resolve_reference(request *req, span reference, span *target);
