#include "proxy/cache/disposition.h"

#include "base/telemetry/metrics.h"

static const char *const outcome_names[] = {
    [OUTCOME_MISS] = "miss",
    [OUTCOME_BYPASS] = "bypass",
    [OUTCOME_HIT] = "hit",
    [OUTCOME_STALE_HIT] = "stale",
    [OUTCOME_STALE_IF_ERROR] = "stale-if-error",
    [OUTCOME_REVALIDATED] = "revalidated",
    [OUTCOME_COLLAPSED] = "collapsed",
    [OUTCOME_PARTIAL] = "partial",
    [OUTCOME_NOT_CACHED] = "only-if-cached",
    [OUTCOME_PEER_HIT] = "peer",
};

static const span forward_texts[] = {
    [FORWARD_NONE] = SPAN_INIT("tlsfarm; hit"),
    [FORWARD_BYPASS] = SPAN_INIT("tlsfarm; fwd=bypass"),
    [FORWARD_METHOD] = SPAN_INIT("tlsfarm; fwd=method"),
    [FORWARD_URI_MISS] = SPAN_INIT("tlsfarm; fwd=uri-miss"),
    [FORWARD_VARY_MISS] = SPAN_INIT("tlsfarm; fwd=vary-miss"),
    [FORWARD_REQUEST] = SPAN_INIT("tlsfarm; fwd=request"),
    [FORWARD_STALE] = SPAN_INIT("tlsfarm; fwd=stale"),
    [FORWARD_PARTIAL] = SPAN_INIT("tlsfarm; fwd=partial"),
};

METRIC_COUNTER_BY(requests, METRICS_PROXY, "tlsfarm_cache_requests_total",
                  "Requests that reached the object cache, by how they were answered.", "result",
                  outcome_names);
METRIC_COUNTER_BY(refusals, METRICS_PROXY, "tlsfarm_cache_refusals_total",
                  "Replies to misses that were not stored, by the reason.", "reason",
                  storability_verdict_names);

span disposition_describe(const disposition *report, unsigned status, memory_arena *arena) {
    if (report->outcome == OUTCOME_NOT_CACHED)
        return SPAN("tlsfarm; detail=only-if-cached");
    span text = forward_texts[report->forward];
    if (report->origin_status != 0 && report->origin_status != status)
        text = arena_join(arena, text, SPAN("; fwd-status="),
                          arena_decimal(arena, report->origin_status));
    if (report->is_stored)
        text = arena_join(arena, text, SPAN("; stored"), SPAN(""));
    if (report->outcome == OUTCOME_COLLAPSED)
        text = arena_join(arena, text, SPAN("; collapsed"), SPAN(""));
    if (report->outcome == OUTCOME_STALE_HIT)
        text = arena_join(arena, text, SPAN("; ttl=-"),
                          arena_decimal(arena, (uint64_t)(-report->left_ms / 1000 + 1)));
    if (report->outcome == OUTCOME_STALE_IF_ERROR)
        text = arena_join(arena, text, SPAN("; detail="), SPAN("stale-if-error"));
    else if (report->peer.is_hit)
        text = arena_join(arena, text, SPAN("; detail="), SPAN("peer"));
    else if (report->refusal != STORABLE)
        text = arena_join(arena, text, SPAN("; detail="),
                          span_of(storability_verdict_names[report->refusal]));
    else if (report->peer.is_fetched)
        text = arena_join(arena, text, SPAN("; detail="), SPAN("peer-fetch"));
    return text;
}

void disposition_count(const disposition *report) {
    metric_add_at(&requests, report->peer.is_hit ? OUTCOME_PEER_HIT : report->outcome, 1);
    if (report->refusal != STORABLE)
        metric_add_at(&refusals, report->refusal, 1);
}
