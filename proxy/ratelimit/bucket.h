/* What one proxy knows of one key under one limit, by the generic cell rate algorithm (GCRA). Each
 * request costs an interval, and a bucket is the time until which its requests have paid ahead. No
 * I/O: times are nanoseconds on the caller's clock.
 *
 * A bucket keeps two such times. One counts this proxy's admissions alone, and is exact. The other
 * adds those that the farm reports. Reports come late and in batches, so that time starts
 * RATE_LATENESS_NS in the past: then no client that keeps to its rate is ever refused. A client
 * that is refused loses this head start, and so gains nothing by it in the end.
 *
 * Requests come late and in batches too. So until it is refused, a client may also run ahead of
 * the first time: by half an interval, and by what it has saved in staying under its rate. With the
 * burst, that comes to RATE_LATENESS_NS at most. */
#pragma once

#include "base/core/compiler.h"

#define NS_PER_MS INT64_C(1000000)
#define NS_PER_S (1000 * NS_PER_MS)

/* How late a report or a request may be without harm. */
#define RATE_LATENESS_NS (250 * NS_PER_MS)

typedef struct rate_terms {
    int64_t interval_ns;  /* the period divided by the rate */
    int64_t tolerance_ns; /* the burst times the interval */
} rate_terms;

/* What one proxy has admitted for a key since its last report. */
typedef struct rate_charge {
    int64_t cost_ns; /* the sum of their intervals */
    unsigned count;
    bool is_over; /* it has begun to refuse the key */
    bool
        is_overdue; /* the report came so late that the refusal counts only if the key still owes */
} rate_charge;

typedef struct rate_bucket {
    int64_t own_ns, farm_ns;

    /* Both last until the key has been idle for a while. */
    bool is_over;   /* it was refused, here or elsewhere */
    bool is_shared; /* another proxy has reported it */
} rate_bucket;

/* For a key that has not been seen. */
#define RATE_BUCKET_UNUSED ((rate_bucket){.own_ns = INT64_MIN / 2, .farm_ns = INT64_MIN / 2})

/* How long a request must wait to be admitted; 0 if it would be now. */
int64_t rate_bucket_wait_ns(const rate_bucket *bucket, const rate_terms *terms, int64_t now_ns);

/* Admits a request and returns 0, or refuses it and returns the wait. */
int64_t rate_bucket_take(rate_bucket *bucket, const rate_terms *terms, int64_t now_ns);

/* Undoes an admission. */
void rate_bucket_refund(rate_bucket *bucket, const rate_terms *terms);

/* Adds another proxy's admissions, as debt if they pass the limit. */
void rate_bucket_charge(rate_bucket *bucket, const rate_charge *charge, int64_t now_ns);

/* When the whole burst is available again. */
static inline int64_t rate_bucket_paid_ns(const rate_bucket *bucket) {
    return MAX(bucket->own_ns, bucket->farm_ns);
}
