#include "communicator/refusal.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

enum { FORGET_MS = 3600 * 1000 };

static const char *const names[REFUSAL_COUNT] = {
    [REFUSAL_MALFORMED] = "malformed", [REFUSAL_UNKNOWN_VERSION] = "unknown_version",
    [REFUSAL_WRONG_KEY] = "wrong_key", [REFUSAL_FORGED] = "forged",
    [REFUSAL_REPLAYED] = "replayed",   [REFUSAL_UNCONFIRMED] = "unconfirmed",
};

static const char *const causes[REFUSAL_COUNT] = {
    [REFUSAL_MALFORMED] = "it is malformed",
    [REFUSAL_UNKNOWN_VERSION] =
        "unknown protocol version; the sender is another program, or a later tlsfarm",
    [REFUSAL_WRONG_KEY] =
        "wrong key; the sender belongs to another farm, or its farm.key_file differs from ours",
    [REFUSAL_FORGED] = "it fails authentication, so it was damaged or forged",
    [REFUSAL_REPLAYED] = "it is replayed, or the network duplicated it",
    [REFUSAL_UNCONFIRMED] =
        "its sender answers no greeting; it is replayed, or a firewall drops what we send there",
};

METRIC_COUNTER_BY(refused, METRICS_FARM, "tlsfarm_farm_datagrams_dropped_total",
                  "Datagrams and connections that the farm's port refused.", "reason", names);

/* NULL if there is no room for another source. */
static unsigned *reasons_told(refusal_log *log, const address *source) {
    for (size_t i = 0; i < log->source_count; i++)
        if (span_equal(address_host_bytes(&log->sources[i].host), address_host_bytes(source)))
            return &log->sources[i].reasons;
    if (log->source_count == REFUSAL_SOURCES_MAX)
        return NULL;
    log->sources[log->source_count].host = *source;
    log->sources[log->source_count].reasons = 0;
    return &log->sources[log->source_count++].reasons;
}

void refusal_note(refusal_log *log, refusal reason, const char *what, const address *source,
                  uint64_t now_ms) {
    metric_add_at(&refused, reason, 1);
    log->counts[reason]++;
    if (now_ms >= log->forget_ms) {
        log->source_count = 0;
        log->forget_ms = now_ms + FORGET_MS;
    }
    unsigned *told = reasons_told(log, source);
    if (!told) {
        log_limited(LOG_WARNING, "farm: refused a %s from %s, one of many sources: %s", what,
                    address_format(source).text, causes[reason]);
    } else if (!(*told & 1U << reason)) {
        *told |= 1U << reason;
        log_warning("farm: refused a %s from %s: %s (more like it are only counted)", what,
                    address_format(source).text, causes[reason]);
    }
}
