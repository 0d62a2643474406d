/* What proxies and repositories add to the admin endpoint: the farm's members and records in
 * /v1/status and /metrics, the state API, and POST /v1/revoke and /v1/purge. Belongs to the
 * endpoint's loop. */
#pragma once

#include "admin/admin.h"
#include "dcache/dcache.h"

typedef struct farm_routes farm_routes;

farm_routes *farm_routes_add(admin *server, event_loop *loop, dcache *farm);

/* Answers the requests that still wait. Call it just before admin_close, with no turn of the loop
 * between, and before dcache_close. Accepts NULL. */
void farm_routes_close(farm_routes *routes);
