/* POST /v1/revoke and /v1/purge: commands to the whole farm, whose replies say which nodes have
 * carried them out. Private to admin/. */
#pragma once

#include "admin/admin.h"
#include "admin/farm_call.h"

void farm_commands_add_routes(admin *server, farm_routes *routes);
