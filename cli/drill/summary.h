/* Turns a drill's timeline into figures, and judges them. No I/O. */
#pragma once

#include "cli/drill/timeline.h"

typedef struct request_stats {
    uint64_t requests, failed;
    uint64_t excused; /* of the failed */
    uint64_t reconnects, resumed;

    /* Of the requests that succeeded. Charts show failed requests in a separate bar. */
    uint64_t served_resumed, served_not_resumed, served_new;
    uint64_t served_by[TESTBED_PROXIES];
    uint64_t p50_us, p99_us, max_us;
} request_stats;

/* Of any run of requests. */
request_stats summary_requests(request_samples samples, const excuse *excused);

/* 100 if there was no reconnect. Rounded down to a hundredth, so that 100 means that every
 * reconnect resumed. */
double summary_resumed_percent(const request_stats *counts);

static inline double milliseconds(uint64_t microseconds) {
    return (double)microseconds / 1000;
}

/* A request counts as during the fault if any part of it overlaps the fault. */
typedef enum drill_phase { PHASE_BEFORE, PHASE_DURING, PHASE_AFTER, PHASE_COUNT } drill_phase;

const char *drill_phase_name(drill_phase phase);
const char *drill_client_name(mechanism resume_by);

enum { SUMMARY_SLOTS_MAX = 120, OBJECTIVE_COUNT = 4 };

typedef struct drill_objectives {
    double least_resumed_percent;
    uint64_t most_failed;                   /* beyond the excused */
    uint64_t most_recovery_ms, most_p99_ms; /* 0: no objective */
} drill_objectives;

typedef struct verdict {
    const char *name, *title;
    double limit, actual;
    char limit_text[32], actual_text[32];
    bool met;
} verdict;

typedef struct drill_summary {
    request_stats whole, phases[PHASE_COUNT], mechanisms[MECHANISM_COUNT];

    /* Each holds the requests that ended in it. */
    request_stats slots[SUMMARY_SLOTS_MAX];
    size_t slot_count;
    uint64_t slot_us;

    /* From the fault's start to the end of the last request that failed, did not resume or,
     * while the fault lasted, took over `slow_us`. 0 if clients noticed nothing. */
    uint64_t recovery_us, slow_us;
    bool recovered; /* false if such trouble went on to the drill's end */

    request_sample misses[5]; /* the first reconnects that did not resume */
    size_t miss_count;

    verdict verdicts[OBJECTIVE_COUNT];
    size_t verdict_count;
    bool passed;
} drill_summary;

void drill_summarize(const timeline *record, const drill_objectives *objectives,
                     drill_summary *summary);
