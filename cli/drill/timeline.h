/* What happened in a drill. Times are microseconds since its load began. The functions may be
 * called from any thread; the fields are read directly only once the other threads have ended. */
#pragma once

#include "base/core/buffer.h"
#include "cli/testbed/testbed.h"

#include <pthread.h>

/* One connection with one request. */
typedef struct request_sample {
    uint64_t start_us, end_us;
    mechanism resume_by;
    node_id served_by; /* NODE_COUNT if no reply came */
    bool is_reconnect; /* the client meant to resume, and got to the end of a handshake */
    bool resumed, failed, timed_out, is_cacheable;

    /* Of the session that it offered. */
    node_id issued_by;
    uint64_t issued_us;
} request_sample;

typedef struct timeline_event {
    uint64_t at_us;
    char text[160];
} timeline_event;

typedef struct failure_cause {
    char text[160];
    uint64_t count;
} failure_cause;

/* Requests that overlap this stretch had no way to succeed. All zero excuses none. */
typedef struct excuse {
    uint64_t from_us, to_us;
    bool only_uncacheable;
    const char *reason; /* "in flight on the killed proxy" */
    bool needs_notice;  /* a client that was left to time out is not excused */
} excuse;

typedef struct timeline {
    pthread_mutex_t lock;
    uint64_t zero_us;
    buffer samples; /* of request_sample; the drill's rate and duration bound it */
    timeline_event events[32];
    failure_cause causes[8]; /* the first few that differ */
    size_t event_count, cause_count;

    /* Set by the main thread. The fault ends when the farm is whole again. */
    uint64_t fault_start_us, fault_end_us, end_us;
    excuse excused;
} timeline;

typedef ARRAY_OF(const request_sample) request_samples;

void timeline_start(timeline *record);
void timeline_free(timeline *record);
uint64_t timeline_now_us(const timeline *record);

/* `cause` is read only if the request failed. */
void timeline_add_request(timeline *record, const request_sample *sample, const char *cause);
void timeline_add_event(timeline *record, const char *text);

/* Valid until the next is added: hold `lock`, or wait until the load has stopped. */
request_samples timeline_requests(const timeline *record);
