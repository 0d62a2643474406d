/* The balancer's part of /v1/status and /metrics. */
#pragma once

#include "admin/admin.h"
#include "balancer/http3.h"

/* `pool` must outlive `server`. */
void balancer_report_add(admin *server, backend_pool *pool);

/* After the other, whose list of backends it adds to. */
void balancer_report_add_http3(admin *server, balancer_http3 *http3);
