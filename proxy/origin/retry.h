/* The retry policy: what follows when a try ends with no reply. No I/O. */
#pragma once

#include "proxy/message/refusal.h"

/* How far a try got. */
typedef enum try_progress {
    TRY_NOT_SENT,  /* the origin cannot have acted on the request */
    TRY_SENT,      /* it may have, but nothing has come back */
    TRY_BODY_SENT, /* the same, and some of the body is used up */
    TRY_ANSWERED,  /* it has begun to answer */
} try_progress;

typedef struct try_failure {
    refusal reason;
    const char *cause; /* for the log; may be NULL, and lasts as long as the request */
    try_progress progress;
    bool was_reused; /* the connection had carried an earlier request */
} try_failure;

typedef struct retry_verdict {
    bool may_retry;
    bool blames_server; /* it counts against the server's health, and this request avoids it */
    bool uses_a_try;    /* of `pool.tries` */

    /* The origin closed an idle connection, or sent stray bytes on it, just as we reused it. Its
     * other idle ones may be no better, so a retry needs a new one. */
    bool was_stale;
} retry_verdict;

retry_verdict retry_judge(const try_failure *failure, span method);
