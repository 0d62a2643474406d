/* Starts this process's program again, as it now is on disk. Main thread. */
#pragma once

#include "base/core/fault.h"

#include <sys/types.h>

/* The path by which this process was started, with no symbolic link followed, so that it leads to
 * whatever is installed there later. Free it. */
MUST_USE char *program_own_path(void);

/* Fails if this process is a container's main one, whose exit would end its successor too. */
MUST_USE bool program_can_be_replaced(fault *why);

/* Runs `path` with this process's arguments and environment. It gets `channel_fd` under
 * HANDOVER_VARIABLE, and `error_fd` as its stderr; both stay the caller's. */
MUST_USE bool program_start(const char *path, int channel_fd, int error_fd, pid_t *child,
                            fault *why);
