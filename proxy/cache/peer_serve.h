/* Answers a peer's request as the cache would a client's, and says how. Belongs to one worker. */
#pragma once

#include "proxy/cache/cache.h"
#include "proxy/peers/wire.h"

/* For a request whose route has been found; see peer_handler.serve. The peer has run the steps, and
 * will run the filters. */
http_reply *peer_serve(cache_worker *per_worker, request *req, const cache_route_options *options,
                       const peer_query *query, peer_answer *answer);
