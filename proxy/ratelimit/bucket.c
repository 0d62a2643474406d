#include "proxy/ratelimit/bucket.h"

/* A client may spend a whole burst on each of many proxies before any has reported, and pays for
 * that afterwards. But a proxy that hears others which cannot hear each other would pile up debt
 * for as long as that lasts. So debt ends at the larger of these. */
#define DEBT_MOST_BURSTS 64
#define DEBT_MOST_NS (60 * NS_PER_S)

/* Keeps sums of reports far from overflow. */
#define AHEAD_MOST_NS (INT64_MAX / 4)

/* A pause shorter than this is not lost to the client. Otherwise one that keeps asking would get
 * less than its rate under a burst of 0, as it never asks at the very moment that it may. */
static int64_t carried_ns(int64_t interval_ns) {
    return interval_ns - interval_ns / 4;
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
    int64_t paid_ns = bucket->is_shared ? rate_bucket_paid_ns(bucket) : bucket->own_ns;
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
    if (now_ns - bucket->own_ns >= carried_ns(terms->interval_ns))
        bucket->own_ns = now_ns;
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
    if (charge->is_over)
        mark_over(bucket);
}
