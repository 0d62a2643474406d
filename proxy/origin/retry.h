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

    /* The origin would not begin the request, as when it is closing an HTTP/2 connection. It may
     * well accept it a moment later. */
    bool was_declined;
} retry_verdict;

retry_verdict retry_judge(const try_failure *failure, span method);

/* When every server has been tried, and one declined the request or is being restarted: how long to
 * wait before they are all tried again. `round` counts from 0. The pauses add up to two seconds,
 * after which this gives 0. */
uint64_t retry_pause_ms(unsigned round);

/* Whether a server that refuses connections is taken to be restarting. `goaway_ms` is when it last
 * said GOAWAY, or 0. */
bool retry_awaits_restart(const try_failure *failure, uint64_t goaway_ms, uint64_t now_ms);
