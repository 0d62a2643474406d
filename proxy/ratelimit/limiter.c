#include "proxy/ratelimit/limiter.h"

#include "base/core/clock.h"
#include "base/core/cursor.h"
#include "base/core/memory.h"
#include "base/core/random.h"
#include "base/telemetry/metrics.h"
#include "proxy/ratelimit/report.h"

#include <xxhash.h>

METRIC_COUNTER(reports_heard, METRICS_PROXY, "tlsfarm_rate_limit_reports_received_total",
               "Batches of admissions that other proxies have reported.");

struct rate_limiter {
    dcache *farm;
    rate_table *table;
    dcache_subscription *subscription;

    /* From the farm key, so that no client can find a value whose key is another client's. */
    _Atomic uint64_t key_seed;
};

struct rate_worker {
    rate_limiter *limiter;
    dcache_client *client;
    loop_timer send;
    rate_report report;
};

static void on_report(void *context, const farm_broadcast *message) {
    const rate_limiter *limiter = context;
    rate_report_apply(limiter->table, message, (int64_t)clock_monotonic_us() * 1000);
    metric_add(&reports_heard, 1);
}

rate_limiter *rate_limiter_create(dcache *farm, uint64_t memory_bytes) {
    rate_limiter *limiter = NEW(rate_limiter);
    limiter->farm = farm;
    limiter->table = rate_table_create(memory_bytes, random_secure_u64());
    return limiter;
}

void rate_limiter_configure(rate_limiter *limiter, bool has_limits) {
    dcache_secrets secrets;
    dcache_derive_secrets(limiter->farm, "rate limit keys", &secrets);
    cursor secret = cursor_over(span_make(secrets.items[0], DCACHE_SECRET_SIZE));
    limiter->key_seed = cursor_integer(&secret, 8);
    explicit_bzero(&secrets, sizeof secrets);

    if (has_limits && !limiter->subscription) {
        limiter->subscription =
            dcache_subscribe_broadcasts(limiter->farm, BROADCAST_RATE_LIMITS, on_report, limiter);
    } else if (!has_limits) {
        dcache_unsubscribe(limiter->subscription);
        limiter->subscription = NULL;
    }
}

rate_table *rate_limiter_table(const rate_limiter *limiter) {
    return limiter->table;
}

void rate_limiter_destroy(rate_limiter *limiter) {
    if (!limiter)
        return;
    dcache_unsubscribe(limiter->subscription);
    rate_table_destroy(limiter->table);
    free(limiter);
}

static int64_t now_ns(const rate_worker *self) {
    return (int64_t)loop_now_us(self->send.loop) * 1000;
}

static void send_report(loop_timer *send) {
    rate_worker *self = CONTAINER_OF(send, rate_worker, send);
    timer_stop(send);
    buffer payload = {0};
    rate_report_finish(&self->report, &payload, now_ns(self));
    dcache_broadcast(self->client, BROADCAST_RATE_LIMITS, buffer_span(&payload));
    buffer_free(&payload);
}

static void report(rate_worker *self, rate_key key, const rate_charge *charge, int64_t now) {
    rate_report_add(&self->report, key, charge, now);
    if (rate_report_is_full(&self->report))
        send_report(&self->send);
    else if (!timer_is_set(&self->send))
        timer_set(&self->send,
                  (uint64_t)(MAX(rate_report_due_ns(&self->report) - now, 0) / NS_PER_MS));
}

rate_worker *rate_worker_create(rate_limiter *limiter, dcache_client *client, event_loop *loop) {
    rate_worker *self = NEW(rate_worker);
    self->limiter = limiter;
    self->client = client;
    timer_init(&self->send, loop, send_report);
    return self;
}

void rate_worker_destroy(rate_worker *self) {
    if (timer_is_set(&self->send))
        send_report(&self->send);
    free(self);
}

rate_claim rate_claim_begin(const rate_worker *self, const rate_rule *rule) {
    return (rate_claim){.rule = rule, .key = self->limiter->key_seed ^ rule->identity};
}

void rate_claim_add(rate_claim *claim, span value) {
    claim->key = XXH3_64bits_withSeed(value.data, value.size, claim->key);
}

void rate_claim_add_client(rate_claim *claim, const address *client) {
    rate_claim_add(claim, address_client_prefix(client));
}

static int64_t longest_wait_ns(const rate_claim *claims, size_t count) {
    int64_t longest_ns = 0;
    for (size_t i = 0; i < count; i++)
        if (!claims[i].rule->is_dry_run)
            longest_ns = MAX(longest_ns, claims[i].wait_ns);
    return longest_ns;
}

int64_t rate_worker_admit(rate_worker *self, rate_claim *claims, size_t count) {
    rate_table *table = self->limiter->table;
    int64_t now = now_ns(self);
    for (rate_claim *claim = claims; claim < claims + count; claim++) {
        rate_verdict verdict = rate_table_take(table, claim->key, &claim->rule->terms, now);
        claim->wait_ns = verdict.wait_ns;
        if (verdict.is_newly_over)
            report(self, claim->key, &(rate_charge){.is_over = true}, now);
    }
    int64_t wait_ns = longest_wait_ns(claims, count);
    for (const rate_claim *claim = claims; claim < claims + count; claim++) {
        const rate_terms *terms = &claim->rule->terms;
        if (claim->wait_ns == 0 && wait_ns > 0)
            rate_table_refund(table, claim->key, terms);
        else if (claim->wait_ns == 0)
            report(self, claim->key, &(rate_charge){.cost_ns = terms->interval_ns, .count = 1},
                   now);
    }
    return wait_ns;
}

int64_t rate_worker_ask(rate_worker *self, rate_claim *claims, size_t count) {
    for (rate_claim *claim = claims; claim < claims + count; claim++)
        claim->wait_ns =
            rate_table_wait_ns(self->limiter->table, claim->key, &claim->rule->terms, now_ns(self));
    return longest_wait_ns(claims, count);
}
