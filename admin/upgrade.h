/* POST /v1/upgrade, and the `upgrade` member of /v1/status. Private to admin/. */
#pragma once

#include "admin/request.h"

/* The context of each is the `service`. */
void admin_serve_upgrade(void *context, admin_request *req);
void admin_report_upgrade(void *context, json_t *status);
