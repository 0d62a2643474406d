/* Tells whether two proxies treat a request alike, so that one may fetch for the other. A route's
 * digest covers all that the config says of it and of its site, except keys that are known to
 * concern neither the origin, nor the cache, nor who may have a reply. */
#pragma once

#include "base/config/config.h"
#include "proxy/pipeline/site.h"

/* Sets `cache.route_digest` in every route, once the sites have loaded with no fault. `listeners`
 * are the addresses of `proxy.listen`. */
void route_digests_make(config *file, const site_list *sites, const address *listeners,
                        size_t listener_count);
