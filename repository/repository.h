/* The repository role: the farm's second tier, which holds every record, acknowledges writes and
 * answers look-ups. With `repository.path` it keeps its records across restarts. */
#pragma once

#include "base/config/config.h"
#include "base/runtime/service.h"

extern const option_table repository_option_table;

/* Adds to `file` every fault that would stop a start, in the shared keys and in `repository`. */
void repository_check(config *file);

/* Runs until a signal or a drain ends it. */
exit_status repository_run(const char *config_path);
