/* What the cache did with a request, as Cache-Status (RFC 9211) and the counters tell it. */
#pragma once

#include "proxy/cache/storability.h"

/* RFC 9211 §2.2. */
typedef enum forward_reason {
    FORWARD_NONE,
    FORWARD_BYPASS,
    FORWARD_METHOD,
    FORWARD_URI_MISS,
    FORWARD_VARY_MISS,
    FORWARD_REQUEST,
    FORWARD_STALE,
    FORWARD_PARTIAL,
} forward_reason;

typedef enum cache_outcome {
    OUTCOME_MISS, /* the origin's answer to this very request */
    OUTCOME_BYPASS,
    OUTCOME_HIT,
    OUTCOME_STALE_HIT,
    OUTCOME_STALE_IF_ERROR,
    OUTCOME_REVALIDATED,
    OUTCOME_COLLAPSED,
    OUTCOME_PARTIAL,    /* a hit on a sliced object, some of whose slices must be fetched */
    OUTCOME_NOT_CACHED, /* for only-if-cached */
    OUTCOME_PEER_HIT,   /* only the counter has it, for a report whose `peer` is a hit */
} cache_outcome;

/* What a peer had to do with a response. All zero: nothing. */
typedef struct peer_report {
    bool is_hit;              /* it had the response */
    bool is_fetched;          /* it asked the origin for this very request */
    uint16_t age_fraction_ms; /* what the response's Age leaves out, which peers tell each other */
} peer_report;

typedef struct disposition {
    cache_outcome outcome;
    forward_reason forward;
    unsigned origin_status; /* 0 if the origin was not asked */
    bool is_stored;         /* by this request's fetch */
    storability_verdict refusal;
    peer_report peer;
    int64_t left_ms; /* of the response's lifetime */
} disposition;

/* The value for Cache-Status on a response with this status. */
span disposition_describe(const disposition *report, unsigned status, memory_arena *arena);

void disposition_count(const disposition *report);

/* Whether the next such request can be answered from the store, as this one was or will be. */
static inline bool disposition_is_reusable(const disposition *report) {
    return report->outcome == OUTCOME_STALE_HIT || report->outcome == OUTCOME_STALE_IF_ERROR ||
           (report->left_ms > 0 && report->refusal == STORABLE);
}
