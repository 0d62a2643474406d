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
} cache_outcome;

typedef struct disposition {
    cache_outcome outcome;
    forward_reason forward;
    unsigned origin_status; /* 0 if the origin was not asked */
    bool is_stored;         /* by this request's fetch */
    storability_verdict refusal;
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
