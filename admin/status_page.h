/* Serves the status page at /. It is one document, made from the files in admin/page/, that polls
 * /metrics and /v1/status and holds no data of its own. Private to admin/. */
#pragma once

#include "admin/request.h"

/* An admin_handler that needs no context. */
void status_page_serve(void *context, admin_request *req);
