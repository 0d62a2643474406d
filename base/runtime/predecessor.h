/* A successor's side of an upgrade: the process that started it, and that it is to replace. Private
 * to service.c. Main thread. */
#pragma once

#include "base/runtime/handover.h"

typedef struct predecessor {
    channel control;
    loop_task task;
    char *program_path; /* NULL unless an upgrade started this process */

    loop_task *committed; /* set by the owner; deferred when the turn has become ours */
} predecessor;

/* Does nothing unless an upgrade started this process. Otherwise blocks until it has inherited the
 * descriptors, stderr among them, so call it before log_start. */
MUST_USE bool predecessor_open(predecessor *self, event_loop *loop, const char *role, fault *why);
void predecessor_close(predecessor *self);

/* Blocks. See service_inherit. */
bool predecessor_fetch(predecessor *self, const char *name, buffer *state, int *fd);

void predecessor_tell_ready(predecessor *self);
void predecessor_tell_failure(predecessor *self, const fault *why);
