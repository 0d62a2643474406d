/* Finds a path's route, so that no spelling of the path reaches an origin under the wrong one. No
 * I/O. */
#pragma once

#include "proxy/pipeline/site.h"

/* Sets `sorted_routes`, in which equal paths keep their order, and each route's `outer`. */
void route_match_prepare(site *site_config, memory_arena *arena);

/* The route with the longest matching prefix, or else the site's own. Dot segments, plain or
 * percent-encoded, are resolved first, and `*target` is changed to match. NULL where origins differ
 * on what the path means (over %2F, a backslash, `;` or `//`) and the route depends on it. */
const route *route_match(const site *site_config, memory_arena *arena, span *target);
