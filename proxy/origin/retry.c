#include "proxy/origin/retry.h"

/* These failures are caused by the proxy or the client, so another server would not help. */
static bool is_our_own(refusal reason) {
    return reason == REFUSAL_NO_DESCRIPTORS || reason == REFUSAL_ORIGIN_HEAD_TOO_LARGE ||
           reason == REFUSAL_BODY_BROKEN;
}

/* RFC 9110 §9.2.2: what was sent may be sent again only if doing it twice is harmless. */
static bool may_send_again(try_progress progress, span method) {
    return progress == TRY_NOT_SENT || (progress == TRY_SENT && http_method_is_idempotent(method));
}

retry_verdict retry_judge(const try_failure *failure, span method) {
    refusal reason = failure->reason;
    if (is_our_own(reason))
        return (retry_verdict){0};
    bool was_stale = failure->was_reused && failure->progress != TRY_ANSWERED &&
                     (reason == REFUSAL_ORIGIN_CLOSED || reason == REFUSAL_ORIGIN_MALFORMED);
    return (retry_verdict){
        /* After a timeout the client has waited long enough, and the origin may still be at work.
         */
        .may_retry = reason != REFUSAL_ORIGIN_TIMEOUT && may_send_again(failure->progress, method),
        .blames_server = !was_stale,
        /* A refused connection is quick and harmless, and a name may lead to many addresses with no
         * route. */
        .uses_a_try = !was_stale && reason != REFUSAL_ORIGIN_UNREACHABLE,
        .was_stale = was_stale};
}
