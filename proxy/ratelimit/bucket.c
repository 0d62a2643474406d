#include "proxy/ratelimit/bucket.h"

/* A client may spend a whole burst on each of many proxies before any has reported, and pays for
 * that afterwards. But a proxy that hears others which cannot hear each other would pile up debt
 * for as long as that lasts. So debt ends at the larger of these. */
#define DEBT_MOST_BURSTS 64
#define DEBT_MOST_NS (60 * NS_PER_S)

/* Keeps sums of reports far from overflow. */
#define AHEAD_MOST_NS (INT64_MAX / 4)

/* A key that has been paid up for this long has lost the time that it saved. */
#define SAVING_ENDS_NS (2 * RATE_LATENESS_NS)

/* How much jitter is forgiven, beyond what the burst covers. */
static int64_t jitter_ns(const rate_terms *terms) {
    return MAX(RATE_LATENESS_NS - terms->tolerance_ns, 0);
}

/* The part of that which any request may be early by. It never fits one more request at once. The
 * other part must have been saved, by asking less often than the rate. */
static int64_t early_ns(const rate_terms *terms) {
    return MIN(jitter_ns(terms), terms->interval_ns / 2);
}

/* A pause shorter than this is not lost to a refused client. Otherwise one that keeps asking would
 * get less than its rate under a burst of 0, as it never asks at the very moment that it may. */
static int64_t carried_ns(int64_t interval_ns) {
    return interval_ns - interval_ns / 4;
}

static void advance_own_time(rate_bucket *bucket, const rate_terms *terms, int64_t now_ns) {
    if (bucket->is_over) {
        if (now_ns - bucket->own_ns >= carried_ns(terms->interval_ns))
            bucket->own_ns = now_ns;
        return;
    }
    int64_t paid_ns = bucket->is_shared ? MAX(bucket->own_ns, bucket->farm_ns + RATE_LATENESS_NS)
                                        : bucket->own_ns;
    int64_t saved_most_ns =
        now_ns - paid_ns < SAVING_ENDS_NS ? jitter_ns(terms) - early_ns(terms) : 0;
    bucket->own_ns = MAX(bucket->own_ns, now_ns - saved_most_ns);
}

static void advance_farm_time(rate_bucket *bucket, int64_t interval_ns, int64_t now_ns) {
    if (now_ns - bucket->farm_ns < MAX(RATE_LATENESS_NS, carried_ns(interval_ns)))
        return;
    bucket->farm_ns = now_ns - RATE_LATENESS_NS;
    bucket->is_over = bucket->is_shared = false;
}

static void mark_over(rate_bucket *bucket) {
    if (!bucket->is_over)
        bucket->farm_ns += RATE_LATENESS_NS;
    bucket->is_over = true;
}

int64_t rate_bucket_wait_ns(const rate_bucket *bucket, const rate_terms *terms, int64_t now_ns) {
    int64_t paid_ns = bucket->own_ns - (bucket->is_over ? 0 : early_ns(terms));
    if (bucket->is_shared)
        paid_ns = MAX(paid_ns, bucket->farm_ns);
    return MAX(paid_ns - terms->tolerance_ns - now_ns, 0);
}

static int64_t refuse(rate_bucket *bucket, const rate_terms *terms, int64_t now_ns) {
    mark_over(bucket);
    int64_t most_ns =
        MAX(DEBT_MOST_NS, DEBT_MOST_BURSTS * (terms->tolerance_ns + terms->interval_ns));
    bucket->farm_ns = MIN(bucket->farm_ns, now_ns + terms->tolerance_ns + most_ns);
    return rate_bucket_wait_ns(bucket, terms, now_ns);
}

int64_t rate_bucket_take(rate_bucket *bucket, const rate_terms *terms, int64_t now_ns) {
    if (rate_bucket_wait_ns(bucket, terms, now_ns) > 0)
        return refuse(bucket, terms, now_ns);
    advance_own_time(bucket, terms, now_ns);
    advance_farm_time(bucket, terms->interval_ns, now_ns);
    bucket->own_ns += terms->interval_ns;
    bucket->farm_ns += terms->interval_ns;
    return 0;
}

void rate_bucket_refund(rate_bucket *bucket, const rate_terms *terms) {
    bucket->own_ns -= terms->interval_ns;
    bucket->farm_ns -= terms->interval_ns;
}

void rate_bucket_charge(rate_bucket *bucket, const rate_charge *charge, int64_t now_ns) {
    advance_farm_time(bucket, charge->cost_ns / MAX(charge->count, 1), now_ns);
    bucket->farm_ns = MIN(bucket->farm_ns + charge->cost_ns, now_ns + AHEAD_MOST_NS);
    bucket->is_shared = true;
    if (charge->is_over && (!charge->is_overdue || rate_bucket_paid_ns(bucket) > now_ns))
        mark_over(bucket);
}
