/* The proxy's requests and handshakes over the last ten seconds, or over up to a minute where that
 * is needed to have twenty requests to judge by. Belongs to the main thread. No I/O: the caller
 * reads the counters and the clock. */
#pragma once

#include "admin/summary.h"
#include "proxy/server/request_counters.h"

enum { TRAFFIC_SAMPLE_MS = 1000, TRAFFIC_SAMPLE_COUNT = 60 };

/* Totals since the start, at one moment; or the difference between two such. */
typedef struct traffic_sample {
    uint64_t at_ms; /* in a difference, the time between the two */
    request_totals requests;
    uint64_t cut_replies; /* by origins, after their head */
    uint64_t handshakes, failed_handshakes;
    uint64_t limited_handshakes, rejected_handshakes; /* of the failed: as in tls_totals */
} traffic_sample;

/* All zero is empty. */
typedef struct traffic_history {
    traffic_sample ring[TRAFFIC_SAMPLE_COUNT];
    size_t added;
} traffic_history;

/* Call it at the start, and then every TRAFFIC_SAMPLE_MS. */
void traffic_history_add(traffic_history *history, const traffic_sample *now);
traffic_sample traffic_history_recent(const traffic_history *history, const traffic_sample *now);

/* The `traffic` of /v1/status. */
MUST_USE json_t *recent_traffic_report(const traffic_sample *recent);

/* Sets the summary's figures, and adds a problem if too many requests or handshakes go wrong. */
void recent_traffic_assess(const traffic_sample *recent, node_summary *summary);
