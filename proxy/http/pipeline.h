/* The steps from a request's head to its reply. */
#pragma once

#include "proxy/http/reply.h"
#include "proxy/http/request.h"

typedef struct client client;

/* For a request as its client sent it. Never NULL. */
reply *pipeline_start(request *asked, client *from);

/* For a connection to a tcp:// site: a 101 and then the origin's bytes, or a local error. */
reply *pipeline_start_tunnel(request *asked, client *from);

/* For a request that got a site: whether that site, as the worker's newest settings have it, would
 * accept the client's certificate, or the lack of one. */
bool pipeline_still_admits(const request *asked, client *from);

/* For a request that has a site, and perhaps a new target: routes it, and asks the cache. */
reply *pipeline_fetch(request *asked);

/* Routes it likewise, and tells whether fetching it would be wasted. */
bool pipeline_holds(request *asked);
