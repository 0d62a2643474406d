#include "proxy/prefetch/counters.h"

#include "base/telemetry/metrics.h"

static const char *const refusal_names[] = {
    [PREFETCH_REFUSED_LOAD] = "max_load",           [PREFETCH_REFUSED_PER_PAGE] = "per_page",
    [PREFETCH_REFUSED_CONNECTIONS] = "connections", [PREFETCH_REFUSED_MEMORY] = "memory",
    [PREFETCH_REFUSED_DECODERS] = "decoders",       [PREFETCH_REFUSED_SCAN_SIZE] = "scan_size",
    [PREFETCH_REFUSED_ENCODING] = "encoding",
};

METRIC_COUNTER(fetched, METRICS_PROXY, "tlsfarm_prefetch_fetched_total", "Prefetches started.");
METRIC_COUNTER(cached, METRICS_PROXY, "tlsfarm_prefetch_cached_total",
               "Prefetches that entered the cache, or were found in it.");
METRIC_COUNTER(used, METRICS_PROXY, "tlsfarm_prefetch_used_total",
               "Staged objects that went to their client.");
METRIC_COUNTER(expired, METRICS_PROXY, "tlsfarm_prefetch_expired_total",
               "Prefetches that nobody claimed in time, or that were purged.");
METRIC_COUNTER(failed, METRICS_PROXY, "tlsfarm_prefetch_failed_total",
               "Prefetches that got an error, or a reply that could not be staged.");
METRIC_COUNTER(
    mismatched, METRICS_PROXY, "tlsfarm_prefetch_mismatched_total",
    "Requests that found their staged object, but differed in their user or a Vary header.");
METRIC_COUNTER_BY(refused, METRICS_PROXY, "tlsfarm_prefetch_refused_total",
                  "Objects not prefetched and pages not searched to their end, by the limit met.",
                  "reason", refusal_names);

void prefetch_count_fetch(void) {
    metric_add(&fetched, 1);
}

void prefetch_count_outcome(prefetch_outcome outcome) {
    static const metric *const counters[] = {
        [PREFETCH_CACHED] = &cached,
        [PREFETCH_USED] = &used,
        [PREFETCH_EXPIRED] = &expired,
        [PREFETCH_FAILED] = &failed,
    };
    metric_add(counters[outcome], 1);
}

void prefetch_count_refusal(prefetch_refusal reason) {
    metric_add_at(&refused, reason, 1);
}

void prefetch_count_mismatch(void) {
    metric_add(&mismatched, 1);
}
