/* Ties each `rate_limit` to the site or route that gave it. A route that inherits its site's limits
 * shares their allowances. */
#pragma once

#include "proxy/pipeline/site.h"

/* Once the sites have loaded with no fault. Returns whether any has a limit. */
bool route_limits_complete(config *file, const site_list *sites);
