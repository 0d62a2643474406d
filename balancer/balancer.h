/* The layer-4 role. It holds no TLS state and shares nothing with other balancers. */
#pragma once

#include "balancer/options.h"
#include "base/runtime/service.h"

/* Runs until it has drained. Faults go to stderr. */
exit_status balancer_run(const char *config_path);

/* Adds to `file` the faults that a start would find in the `balancer` section. */
void balancer_check(config *file);
