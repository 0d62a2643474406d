/* The rules that span a route's `respond`, `redirect`, rewrite, error pages and header edits, for
 * when the config is read. A site's own route is treated like the others. */
#pragma once

#include "proxy/pipeline/site.h"

/* Once a route's own keys have loaded: checks them against each other and against its regex. */
void route_actions_prepare(config *file, route *route_config);

/* A route with its own `origins`, `respond` or `redirect` takes neither of the last two from its
 * site, and one with `rewrite` or `strip_prefix` takes neither of those. Error pages and header
 * edits add up. */
void route_actions_inherit(config *file, route *route_config, const route *whole);

/* Once every route has inherited: works out what follows for replies and for the cache. */
void route_actions_complete(config *file, site *site_config);

/* Text that tells a route from the others of its site, and is the same on every proxy. */
void route_describe_choice(const route *route_config, buffer *out);
