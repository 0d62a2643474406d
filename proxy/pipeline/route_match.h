/* Finds a request's route, so that no spelling of its path reaches an origin under the wrong one.
 * No I/O. */
#pragma once

#include "proxy/message/refusal.h"
#include "proxy/pipeline/site.h"

/* Sets the site's `index`, and each route's `outer`. */
void route_match_prepare(site *site_config, memory_arena *arena);

/* Sets `req->route` to an `exact` route, or else the first whose `regex` matches, or else the one
 * with the longest `path`, or else the site's own; and sets `req->captures`. A route whose
 * conditions are not met is passed over. Dot segments, plain or percent-encoded, are resolved
 * first, and the target is changed to match.
 *
 * Refuses where origins differ on what the path means (see path_reading.h) and the route depends on
 * that, and where a regex gives up. */
MUST_USE refusal route_match(const site *site_config, request *req);
