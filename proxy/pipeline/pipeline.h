/* The steps from a request's head to its reply. */
#pragma once

#include "proxy/message/reply.h"
#include "proxy/message/request.h"

typedef struct client client;

/* For a request as its client sent it. Never NULL. */
http_reply *pipeline_start(request *req, client *from);

/* For a connection to a tcp:// site: a 101 and then the origin's bytes, or a local error. */
http_reply *pipeline_start_tunnel(request *req, client *from);

/* For a request that got a site: whether that site, as the worker's newest settings have it, would
 * accept the client's certificate, or the lack of one. */
bool pipeline_still_admits(const request *req, client *from);

/* For a request that has a site, and perhaps a new target: routes it, and asks the cache. */
http_reply *pipeline_fetch(request *req);

/* Routes it likewise, and tells whether fetching it would be wasted. */
bool pipeline_holds(request *req);
