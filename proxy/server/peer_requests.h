/* Takes a peer's request to the cache, provided that this proxy would have chosen the same route
 * for it. The peer has run the steps, so no guard runs twice and no rate limit is charged twice. */
#pragma once

#include "proxy/peers/server.h"
#include "proxy/server/context.h"

peer_handler peer_requests_handler(server_context *server);
