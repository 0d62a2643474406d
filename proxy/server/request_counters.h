/* Counts how clients' requests end, for the whole proxy and for each site. */
#pragma once

#include "base/telemetry/metrics.h"
#include "proxy/server/exchange.h"

/* Why a request was not served: a `refusal`, or one of these. */
typedef enum request_cause {
    CAUSE_ORIGIN_ERROR = REFUSAL_COUNT,
    CAUSE_GRPC_ERROR,
    CAUSE_OWN_REPLY,
    CAUSE_CLIENT_LEFT,
    CAUSE_COUNT,
} request_cause;

typedef enum cause_kind {
    CAUSE_FAILED,    /* the fault is the proxy's or the origin's */
    CAUSE_REFUSED,   /* the request was wrong, or not allowed */
    CAUSE_ABANDONED, /* the client did not wait */
} cause_kind;

typedef struct cause_facts {
    const char *name, *details;
    unsigned status; /* 0 if it varies */
    cause_kind kind;
} cause_facts;

cause_facts request_cause_describe(request_cause cause);

/* On the exchange's worker, once it has ended. */
void request_counters_note(const client_exchange *exchange, uint64_t duration_us);

/* Since the start. */
typedef struct request_totals {
    uint64_t requests;
    uint64_t by_cause[CAUSE_COUNT];
    metric_buckets durations;
} request_totals;

/* Any thread. */
request_totals request_totals_read(void);
