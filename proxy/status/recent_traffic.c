#include "proxy/status/recent_traffic.h"

#include <inttypes.h>

enum { LEAST_WINDOW_MS = 10000, ENOUGH_TO_JUDGE = 20 };

void traffic_history_add(traffic_history *history, const traffic_sample *now) {
    history->ring[history->added++ % TRAFFIC_SAMPLE_COUNT] = *now;
}

static traffic_sample subtract(traffic_sample later, const traffic_sample *earlier) {
    later.at_ms -= earlier->at_ms;
    later.cut_replies -= earlier->cut_replies;
    later.handshakes -= earlier->handshakes;
    later.failed_handshakes -= earlier->failed_handshakes;
    later.limited_handshakes -= earlier->limited_handshakes;
    later.rejected_handshakes -= earlier->rejected_handshakes;
    later.requests.requests -= earlier->requests.requests;
    for (size_t i = 0; i < CAUSE_COUNT; i++)
        later.requests.by_cause[i] -= earlier->requests.by_cause[i];
    for (size_t i = 0; i < METRIC_BUCKET_COUNT; i++)
        later.requests.durations.counts[i] -= earlier->requests.durations.counts[i];
    return later;
}

traffic_sample traffic_history_recent(const traffic_history *history, const traffic_sample *now) {
    const traffic_sample *start = now;
    for (size_t back = 1; back <= MIN(history->added, TRAFFIC_SAMPLE_COUNT); back++) {
        start = &history->ring[(history->added - back) % TRAFFIC_SAMPLE_COUNT];
        if (now->at_ms - start->at_ms >= LEAST_WINDOW_MS &&
            now->requests.requests - start->requests.requests >= ENOUGH_TO_JUDGE)
            break;
    }
    return subtract(*now, start);
}

static double per_second(const traffic_sample *recent, uint64_t count) {
    return (double)count * 1000 / (double)MAX(recent->at_ms, 1000);
}

static double share_of(uint64_t count, uint64_t whole) {
    return whole > count ? (double)count / (double)whole : count > 0;
}

static double latency_ms(const traffic_sample *recent, double quantile) {
    return metric_buckets_quantile_us(&recent->requests.durations, quantile) / 1000;
}

typedef struct kind_count {
    uint64_t count;
    cause_facts commonest;
} kind_count;

static kind_count count_kind(const traffic_sample *recent, cause_kind kind) {
    kind_count found = {0};
    uint64_t most = 0;
    for (unsigned cause = 0; cause < CAUSE_COUNT; cause++) {
        uint64_t count = recent->requests.by_cause[cause];
        cause_facts facts = request_cause_describe(cause);
        if (facts.kind != kind)
            continue;
        found.count += count;
        if (count > most)
            found.commonest = facts;
        most = MAX(most, count);
    }
    return found;
}

/* The commonest first. */
static json_t *report_causes(const traffic_sample *recent) {
    static const char *const kind_names[] = {
        [CAUSE_FAILED] = "failed", [CAUSE_REFUSED] = "refused", [CAUSE_ABANDONED] = "abandoned"};
    const uint64_t *counts = recent->requests.by_cause;
    json_t *causes = json_array();
    for (unsigned cause = 0; cause < CAUSE_COUNT; cause++) {
        if (counts[cause] == 0)
            continue;
        size_t place = 0;
        for (unsigned earlier = 0; earlier < cause; earlier++)
            place += counts[earlier] >= counts[cause];
        cause_facts facts = request_cause_describe(cause);
        json_array_insert_new(
            causes, place,
            json_pack("{s:s, s:s, s:s, s:o*, s:I, s:o, s:o}", "cause", facts.name, "kind",
                      kind_names[facts.kind], "details", facts.details, "status",
                      facts.status ? json_integer(facts.status) : NULL, "count",
                      (json_int_t)counts[cause], "per_s",
                      summary_figure(per_second(recent, counts[cause])), "share",
                      summary_figure(share_of(counts[cause], recent->requests.requests))));
    }
    return causes;
}

json_t *recent_traffic_report(const traffic_sample *recent) {
    uint64_t requests = recent->requests.requests, failed = count_kind(recent, CAUSE_FAILED).count;
    json_t *latency = json_pack("{s:o, s:o, s:o}", "p50", summary_figure(latency_ms(recent, 0.5)),
                                "p90", summary_figure(latency_ms(recent, 0.9)), "p99",
                                summary_figure(latency_ms(recent, 0.99)));
    return json_pack("{s:o, s:I, s:o, s:I, s:o, s:o, s:o, s:I, s:I}", "window_s",
                     summary_figure((double)recent->at_ms / 1000), "requests", (json_int_t)requests,
                     "requests_per_s", summary_figure(per_second(recent, requests)), "failed",
                     (json_int_t)failed, "failed_share", summary_figure(share_of(failed, requests)),
                     "latency_ms", latency, "errors", report_causes(recent), "handshakes",
                     (json_int_t)recent->handshakes, "failed_handshakes",
                     (json_int_t)recent->failed_handshakes);
}

static void add_problem(node_summary *summary, node_verdict verdict, const traffic_sample *recent,
                        const kind_count *found, const char *verb) {
    const cause_facts *cause = &found->commonest;
    buffer status = {0};
    if (cause->status)
        buffer_printf(&status, " (%u)", cause->status);
    summary_add_problem(summary, verdict, 0, "%.0f%% of requests %s: %s%s",
                        100 * share_of(found->count, recent->requests.requests), verb,
                        cause->details, buffer_text(&status));
    buffer_free(&status);
    if (!summary->failure_cause)
        summary->failure_cause = cause->details;
}

/* The failures that no request, however odd, can bring about. */
static uint64_t count_failed_connects(const traffic_sample *recent) {
    const uint64_t *counts = recent->requests.by_cause;
    return counts[REFUSAL_ORIGIN_UNRESOLVED] + counts[REFUSAL_ORIGIN_UNREACHABLE] +
           counts[REFUSAL_ORIGIN_TLS] + counts[REFUSAL_ORIGIN_CONNECT_TIMEOUT];
}

static bool is_majority(uint64_t count, uint64_t whole) {
    return count >= ENOUGH_TO_JUDGE / 2 && count * 2 > whole;
}

void recent_traffic_assess(const traffic_sample *recent, node_summary *summary) {
    uint64_t requests = recent->requests.requests;
    kind_count failed = count_kind(recent, CAUSE_FAILED);
    kind_count limited = {recent->requests.by_cause[REFUSAL_RATE_LIMITED],
                          request_cause_describe((request_cause)REFUSAL_RATE_LIMITED)};
    kind_count abandoned = count_kind(recent, CAUSE_ABANDONED);
    summary->serves_requests = true;
    summary->requests_per_s = per_second(recent, requests);
    summary->failed_per_s = per_second(recent, failed.count);
    summary->p99_ms = latency_ms(recent, 0.99);

    node_verdict verdict = node_verdict_of_failures((double)failed.count, (double)requests);
    if (count_failed_connects(recent) > 0 && failed.count * 2 >= requests)
        verdict = VERDICT_FAILING;
    if (verdict != VERDICT_OK)
        add_problem(summary, verdict, recent, &failed, "fail");

    /* Scanners may be all the traffic of a quiet node, so refusing wrong requests or handshakes is
     * no problem. The cases below say that something is wrong here, once they are the majority: an
     * origin that hangs or breaks off, a limit that is too low, a chain that clients do not trust.
     */
    if (is_majority(abandoned.count, requests))
        add_problem(summary, VERDICT_DEGRADED, recent, &abandoned, "get no reply in time");
    if (is_majority(recent->cut_replies, requests))
        summary_add_problem(summary, VERDICT_DEGRADED, 0,
                            "%.0f%% of replies are cut short by their origin; the log says which",
                            100 * share_of(recent->cut_replies, requests));
    if (is_majority(limited.count, requests))
        add_problem(summary, VERDICT_DEGRADED, recent, &limited, "are refused");
    if (is_majority(recent->limited_handshakes, recent->handshakes))
        summary_add_problem(
            summary, VERDICT_DEGRADED, 0,
            "%.0f%% of TLS handshakes are refused: see proxy.limits.handshakes_per_client",
            100 * share_of(recent->limited_handshakes, recent->handshakes));
    if (is_majority(recent->rejected_handshakes, recent->handshakes))
        summary_add_problem(summary, VERDICT_DEGRADED, 0,
                            "%.0f%% of TLS handshakes end with an alert from the client, which may "
                            "not trust the certificate",
                            100 * share_of(recent->rejected_handshakes, recent->handshakes));
}
