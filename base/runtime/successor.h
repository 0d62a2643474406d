/* The old process's side of an upgrade: starts a successor, answers its fetches, and either lets it
 * take over or ends it. Private to service.c. Main thread. */
#pragma once

#include "base/runtime/handover.h"

#include <sys/types.h>

typedef enum successor_phase {
    SUCCESSOR_NONE,
    SUCCESSOR_STARTING,
    SUCCESSOR_ENDING, /* it has failed, but may still touch what it was given */
    SUCCESSOR_IN_CHARGE,
} successor_phase;

typedef struct successor successor;

struct successor {
    /* Set by the owner. `settled` is called when the phase has become NONE or IN_CHARGE, and
     * `crashed` if it fails later; that one says whether to collect its exit status. */
    const handover_parts *parts;
    void (*settled)(successor *self);
    bool (*crashed)(successor *self);

    /* For the owner to read. */
    successor_phase phase;
    pid_t pid; /* its own word for it, which differs from `child` under a wrapper that forks */
    char version[32];
    buffer failure; /* one cause a line */
    buffer printed; /* the beginning of what it wrote to `errors` */

    pid_t child; /* 0 once collected */
    channel control;
    watch errors; /* its stderr, until it has taken ours */
    ARRAY_OF(size_t) given;
    uint64_t timeout_ms, deadline_ms;
    loop_task task;
    loop_timer poll;
};

void successor_init(successor *self, event_loop *loop);

/* In the phase NONE. `settled` follows only if this succeeds. */
MUST_USE bool successor_start(successor *self, const char *path, const char *role,
                              uint64_t timeout_ms, fault *why);

/* Ends a successor that is still starting. Does nothing in another phase. */
void successor_abandon(successor *self, const char *cause);

/* Blocks until one that was abandoned has ended, and `settled` has been called. */
void successor_await_end(successor *self);

/* Call it once the phase is NONE or IN_CHARGE. */
void successor_close(successor *self);
