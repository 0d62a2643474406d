#include "proxy/origin/retry.h"
#include "tests/unit/unit.h"

static retry_verdict judge(refusal reason, try_progress progress, const char *method) {
    return retry_judge(&(try_failure){.reason = reason, .progress = progress}, span_of(method));
}

TEST(test_what_was_never_sent_is_retried_whatever_its_method) {
    CU_ASSERT(judge(REFUSAL_ORIGIN_UNREACHABLE, TRY_NOT_SENT, "POST").may_retry);
    CU_ASSERT(judge(REFUSAL_ORIGIN_CONNECT_TIMEOUT, TRY_NOT_SENT, "POST").may_retry);
    CU_ASSERT(judge(REFUSAL_ORIGIN_TLS, TRY_NOT_SENT, "PATCH").may_retry);
}

TEST(test_what_was_sent_is_retried_only_if_that_is_harmless_and_possible) {
    CU_ASSERT(judge(REFUSAL_ORIGIN_CLOSED, TRY_SENT, "GET").may_retry);
    CU_ASSERT(judge(REFUSAL_ORIGIN_CLOSED, TRY_SENT, "DELETE").may_retry);
    CU_ASSERT(!judge(REFUSAL_ORIGIN_CLOSED, TRY_SENT, "POST").may_retry);
    CU_ASSERT(!judge(REFUSAL_ORIGIN_CLOSED, TRY_BODY_SENT, "PUT").may_retry);
    CU_ASSERT(!judge(REFUSAL_ORIGIN_MALFORMED, TRY_ANSWERED, "GET").may_retry);
    CU_ASSERT(!judge(REFUSAL_ORIGIN_TIMEOUT, TRY_SENT, "GET").may_retry);
}

TEST(test_a_refused_connection_blames_the_server_but_uses_no_try) {
    retry_verdict refused = judge(REFUSAL_ORIGIN_UNREACHABLE, TRY_NOT_SENT, "GET");
    CU_ASSERT(refused.blames_server && !refused.uses_a_try);
    retry_verdict slow = judge(REFUSAL_ORIGIN_CONNECT_TIMEOUT, TRY_NOT_SENT, "GET");
    CU_ASSERT(slow.blames_server && slow.uses_a_try);
}

TEST(test_an_idle_connection_that_was_closed_is_not_the_servers_fault) {
    try_failure closed = {REFUSAL_ORIGIN_CLOSED, NULL, TRY_SENT, .was_reused = true};
    retry_verdict verdict = retry_judge(&closed, SPAN("GET"));
    CU_ASSERT(verdict.was_stale && verdict.may_retry);
    CU_ASSERT(!verdict.blames_server && !verdict.uses_a_try);
    verdict = retry_judge(&closed, SPAN("POST"));
    CU_ASSERT(!verdict.may_retry && !verdict.blames_server);
    closed.progress = TRY_ANSWERED;
    CU_ASSERT(retry_judge(&closed, SPAN("GET")).blames_server);
}

TEST(test_the_proxys_own_limits_blame_nobody_and_end_the_fetch) {
    static const refusal reasons[] = {REFUSAL_NO_DESCRIPTORS, REFUSAL_ORIGIN_HEAD_TOO_LARGE,
                                      REFUSAL_BODY_BROKEN};
    for (size_t i = 0; i < COUNT_OF(reasons); i++) {
        retry_verdict verdict = judge(reasons[i], TRY_NOT_SENT, "GET");
        CU_ASSERT(!verdict.may_retry && !verdict.blames_server);
    }
}

TEST(test_stray_bytes_on_a_reused_connection_are_not_the_servers_fault) {
    try_failure stray = {REFUSAL_ORIGIN_MALFORMED, NULL, TRY_SENT, .was_reused = true};
    retry_verdict verdict = retry_judge(&stray, SPAN("GET"));
    CU_ASSERT(verdict.was_stale && verdict.may_retry && !verdict.blames_server);
    CU_ASSERT(!retry_judge(&stray, SPAN("POST")).may_retry);
}

TEST(test_what_an_origin_declined_is_retried_without_blame_unless_its_body_is_gone) {
    retry_verdict verdict = judge(REFUSAL_ORIGIN_DECLINED, TRY_NOT_SENT, "POST");
    CU_ASSERT(verdict.may_retry && verdict.was_declined);
    CU_ASSERT(!verdict.blames_server && !verdict.uses_a_try);
    CU_ASSERT(!judge(REFUSAL_ORIGIN_DECLINED, TRY_BODY_SENT, "PUT").may_retry);
    CU_ASSERT(!judge(REFUSAL_ORIGIN_DECLINED, TRY_ANSWERED, "GET").may_retry);
}

TEST(test_only_a_server_that_has_just_said_goaway_is_waited_for) {
    const try_failure refused = {.reason = REFUSAL_ORIGIN_UNREACHABLE};
    CU_ASSERT(retry_awaits_restart(&refused, 5000, 6999));
    CU_ASSERT(!retry_awaits_restart(&refused, 5000, 7000));
    CU_ASSERT(!retry_awaits_restart(&refused, 0, 100));
    CU_ASSERT(!retry_awaits_restart(&(try_failure){.reason = REFUSAL_ORIGIN_TLS}, 5000, 5001));
    uint64_t total_ms = 0;
    for (unsigned round = 0; round < 100; round++)
        total_ms += retry_pause_ms(round);
    CU_ASSERT_EQUAL(total_ms, 2000);
}
