/* A private temporary folder that is removed however this process ends: a cleaner process waits for
 * this one to exit, even by kill -9, and then removes the folder. */
#pragma once

#include "base/core/fault.h"

#include <limits.h>
#include <sys/types.h>

/* All zero is no folder. */
typedef struct scratch {
    char path[PATH_MAX];
    pid_t cleaner;
    int lifeline_fd;
} scratch;

/* Call it while the process has one thread. The folder is for plain files only. */
MUST_USE bool scratch_open(scratch *folder, fault *why);

/* Returns once the folder is gone. Forked children must have ended first. */
void scratch_close(scratch *folder);
