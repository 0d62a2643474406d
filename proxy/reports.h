/* The proxy's part of /v1/status, of /metrics and of the node's verdict. Main thread. */
#pragma once

#include "proxy/process.h"

typedef struct proxy_reports proxy_reports;

/* Once the process has its first settings. */
proxy_reports *proxy_reports_start(proxy_process *process);

/* After the admin endpoint has closed. Accepts NULL. */
void proxy_reports_stop(proxy_reports *self);
