/* The state API: /v1/state/TABLE/KEY. Private to admin/. */
#pragma once

#include "admin/admin.h"
#include "admin/farm_call.h"

void farm_state_add_routes(admin *server, farm_routes *routes);
