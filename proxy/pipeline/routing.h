/* The two steps that choose a request's site and its route. */
#pragma once

#include "proxy/message/step.h"
#include "proxy/pipeline/site.h"

/* Its options are the `site_set`. A request of the proxy's own keeps the site of the request that
 * it was cloned from, whose connection was checked. */
extern const step site_step;

/* Its options are the `site`. */
extern const step route_step;

/* The index of the site that answers this client where no site names its host: the one that its
 * handshake chose, or would choose from this set. TLS_SITE_NONE if none does. */
size_t routing_fallback_site(const site_set *set, const client_identity *client);

/* The site for the request's host and client, or NULL. It checks nothing about the client, and sets
 * only `site_listener` and `fallback_site_name`, where they apply. */
const site *routing_find_site(const site_set *set, request *req);
