/* A step is one decision about a request on its way to the origin. proxy/pipeline/tables.c lists
 * the steps in their order, and hands each its options and context. Runs on the request's worker.
 */
#pragma once

#include "proxy/message/refusal.h"

typedef enum step_result {
    STEP_PASS,  /* the next step takes the request */
    STEP_REPLY, /* `reply` is set, and no later step runs */

    /* The step runs again once `resume` has been deferred or posted. It may also run sooner, and
     * then waits again. Only for a step that has `cancel`, and stands after the site is chosen. */
    STEP_WAIT,
} step_result;

typedef struct step_call {
    request *req;        /* may be a prefetch, which has no `requester` */
    const void *options; /* they last as long as the request */
    void *context;       /* the worker's; NULL if the step's row names none */
    loop_task *resume;
    void *state;       /* the step's own: NULL on its first run, and kept while it waits */
    http_reply *reply; /* with STEP_REPLY */
} step_call;

typedef struct step {
    const char *name;
    step_result (*run)(step_call *call);

    /* Whether these options give the step anything to do. Asked once for each reading of the
     * config, so a step costs nothing where it is not used. NULL: it always runs. */
    bool (*is_enabled)(const void *options);

    /* For a step that can wait: the request has ended during the wait, as when its client leaves.
     * The step must stop its work, and must not use `resume` or the request afterwards. */
    void (*cancel)(step_call *call);
} step;

static inline step_result step_reply(step_call *call, http_reply *reply) {
    call->reply = reply;
    return STEP_REPLY;
}

/* Answers with an error of the proxy's own; for REFUSAL_NONE, passes the request on. */
static inline step_result step_refuse(step_call *call, refusal reason) {
    return reason == REFUSAL_NONE ? STEP_PASS
                                  : step_reply(call, refusal_reply(call->req, reason, NULL));
}
