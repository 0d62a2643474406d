/* The balancer's part of /v1/status and /metrics. */
#pragma once

#include "admin/admin.h"
#include "balancer/pool.h"

/* `pool` must outlive `server`. */
void balancer_report_add(admin *server, backend_pool *pool);
