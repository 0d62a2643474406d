/* Counts how clients' requests end, for the whole proxy and for each site. */
#pragma once

#include "base/telemetry/metrics.h"
#include "proxy/message/refusal.h"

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

typedef struct ended_request {
    const request *req;
    const http_reply *reply;
    unsigned status; /* 0 if the reply had not begun */
    uint64_t bytes_sent, bytes_received, duration_us;
} ended_request;

/* On the worker with that index. */
void request_counters_note(const ended_request *ended, size_t worker_index);

/* Since the start. */
typedef struct request_totals {
    uint64_t requests;
    uint64_t by_cause[CAUSE_COUNT];
    metric_buckets durations;
} request_totals;

/* Any thread. */
request_totals request_totals_read(void);
