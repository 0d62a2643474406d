#include "proxy/origin/retry.h"

enum { RESTART_MS = 2000 };

/* These failures are caused by the proxy or the client, or are the origin's verdict on this one
 * request, so another server would not help. */
static bool is_final(refusal reason) {
    return reason == REFUSAL_NO_DESCRIPTORS || reason == REFUSAL_ORIGIN_HEAD_TOO_LARGE ||
           reason == REFUSAL_BODY_BROKEN || reason == REFUSAL_SILENT_CALL ||
           reason == REFUSAL_ORIGIN_NO_WEBSOCKET || reason == REFUSAL_ORIGIN_HEAD_LIMIT ||
           reason == REFUSAL_ORIGIN_CANCELLED || reason == REFUSAL_ORIGIN_OVERLOADED;
}

/* RFC 9110 §9.2.2: what was sent may be sent again only if doing it twice is harmless. */
static bool may_send_again(try_progress progress, span method) {
    return progress == TRY_NOT_SENT || (progress == TRY_SENT && http_method_is_idempotent(method));
}

retry_verdict retry_judge(const try_failure *failure, span method) {
    refusal reason = failure->reason;
    if (is_final(reason))
        return (retry_verdict){0};
    if (reason == REFUSAL_ORIGIN_DECLINED)
        return (retry_verdict){.may_retry = failure->progress == TRY_NOT_SENT,
                               .was_declined = true};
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

uint64_t retry_pause_ms(unsigned round) {
    static const uint64_t pauses_ms[] = {1, 9, 40, 100, 250, 400, 500, 700};
    return round < COUNT_OF(pauses_ms) ? pauses_ms[round] : 0;
}

/* Another worker, whose clock is a little ahead, may have seen the GOAWAY. */
bool retry_awaits_restart(const try_failure *failure, uint64_t goaway_ms, uint64_t now_ms) {
    return failure->reason == REFUSAL_ORIGIN_UNREACHABLE && goaway_ms != 0 &&
           now_ms < goaway_ms + RESTART_MS;
}
