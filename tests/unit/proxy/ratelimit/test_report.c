/* A farm of limiters on a simulated clock and network: the real tables and reports, with no I/O. */
#include "proxy/ratelimit/report.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "tests/unit/unit.h"

#include <math.h>

enum { PROXIES_MOST = 50, SEEDS = 5, KEY = 0x5eed00, HORIZON_MS = 128 };

typedef struct scenario {
    size_t proxies;
    int64_t rate, burst; /* a second */
    int64_t delay_most_ms;
    double loss;
    bool is_split; /* odd and even proxies do not hear each other */
} scenario;

/* The client has one key, so a report has one entry. */
typedef struct delivery {
    size_t to;
    char payload[RATE_REPORT_HEAD_BYTES + RATE_REPORT_ENTRY_BYTES];
} delivery;

typedef struct farm {
    scenario set;
    rate_terms terms;
    random_sequence random;
    int64_t now_ms;
    rate_table *tables[PROXIES_MOST];
    rate_report reports[PROXIES_MOST];
    buffer due[HORIZON_MS]; /* of deliveries, by the millisecond */
    int64_t admitted, refused;
} farm;

static farm *farm_create(scenario set, uint64_t seed) {
    farm *made = NEW(farm);
    made->set = set;
    made->random.state = seed;
    made->terms = (rate_terms){NS_PER_S / set.rate, set.burst * (NS_PER_S / set.rate)};
    for (size_t i = 0; i < set.proxies; i++)
        made->tables[i] = rate_table_create(0, seed + i);
    return made;
}

static void farm_destroy(farm *ended) {
    for (size_t i = 0; i < ended->set.proxies; i++)
        rate_table_destroy(ended->tables[i]);
    for (size_t i = 0; i < HORIZON_MS; i++)
        buffer_free(&ended->due[i]);
    free(ended);
}

static void send_report(farm *self, size_t from) {
    buffer payload = {0};
    delivery message;
    rate_report_finish(&self->reports[from], &payload, self->now_ms * NS_PER_MS);
    REQUIRE(buffer_size(&payload) == sizeof message.payload);
    memcpy(message.payload, payload.block, sizeof message.payload);
    buffer_free(&payload);
    for (message.to = 0; message.to < self->set.proxies; message.to++) {
        if (message.to == from || random_chance(&self->random, self->set.loss) ||
            (self->set.is_split && message.to % 2 != from % 2))
            continue;
        uint64_t delay_ms = 1 + random_below(&self->random, (uint64_t)self->set.delay_most_ms);
        buffer_append(&self->due[((uint64_t)self->now_ms + delay_ms) % HORIZON_MS],
                      span_make(&message, sizeof message));
    }
}

static void run_until(farm *self, int64_t until_ns) {
    while (self->now_ms < until_ns / NS_PER_MS) {
        int64_t now_ns = ++self->now_ms * NS_PER_MS;
        buffer *due = &self->due[self->now_ms % HORIZON_MS];
        for (delivery message; buffer_size(due) > 0; buffer_consume(due, sizeof message)) {
            memcpy(&message, buffer_span(due).data, sizeof message);
            rate_report_apply(
                self->tables[message.to],
                &(farm_broadcast){.payload = {message.payload, sizeof message.payload}}, now_ns);
        }
        for (size_t i = 0; i < self->set.proxies; i++)
            if (self->reports[i].count > 0 && rate_report_due_ns(&self->reports[i]) <= now_ns)
                send_report(self, i);
    }
}

/* To any proxy, as a balancer would send it. */
static void ask(farm *self, int64_t at_ns) {
    run_until(self, at_ns);
    size_t proxy = random_below(&self->random, self->set.proxies);
    rate_verdict verdict = rate_table_take(self->tables[proxy], KEY, &self->terms, at_ns);
    bool is_admitted = verdict.wait_ns == 0;
    const rate_charge charge = {is_admitted ? self->terms.interval_ns : 0, is_admitted,
                                .is_over = verdict.is_newly_over};
    if (is_admitted || verdict.is_newly_over)
        rate_report_add(&self->reports[proxy], KEY, &charge, at_ns);
    self->admitted += is_admitted;
    self->refused += !is_admitted;
}

/* At five times the rate, each request somewhere in its turn, from second `from_s` to `to_s`. */
static void flood(farm *self, int64_t from_s, int64_t to_s) {
    int64_t turn_ns = self->terms.interval_ns / 5;
    for (int64_t at_ns = from_s * NS_PER_S; at_ns < to_s * NS_PER_S; at_ns += turn_ns)
        ask(self, at_ns + (int64_t)random_below(&self->random, (uint64_t)turn_ns));
}

static double share_of_allowance(const farm *self, int64_t seconds) {
    return (double)self->admitted / (double)(self->set.rate * seconds + self->set.burst);
}

/* Delays of up to 2 ms stand for datagrams, and of up to 55 ms for polling Redis. */
static const scenario farms[] = {
    {1, 100, 0, 2, 0, false},    {3, 10, 5, 2, 0, false},      {3, 200, 0, 55, 0, false},
    {50, 10, 0, 2, 0, false},    {50, 20, 20, 2, 0, false},    {50, 100, 0, 2, 0.01, false},
    {50, 100, 50, 55, 0, false}, {50, 1000, 100, 2, 0, false}, {50, 2000, 0, 55, 0, false},
};

TEST(test_client_at_five_times_its_rate_gets_its_allowance_within_a_tenth) {
    for (size_t i = 0; i < COUNT_OF(farms); i++) {
        for (uint64_t seed = 1; seed <= SEEDS; seed++) {
            farm *self = farm_create(farms[i], seed);
            for (int64_t second = 1; second <= 8; second++) {
                flood(self, second - 1, second);
                CU_ASSERT(second < 5 || fabs(share_of_allowance(self, second) - 1) <= 0.1);
            }
            farm_destroy(self);
        }
    }
}

/* It keeps to the limit with nothing to spare: whole bursts, the exact rate, and some pauses. */
TEST(test_client_that_keeps_to_its_limit_is_never_refused) {
    for (size_t i = 0; i < COUNT_OF(farms); i++) {
        scenario set = farms[i];
        set.delay_most_ms = HORIZON_MS - 1;
        farm *self = farm_create(set, i);
        for (int64_t at_ns = 0, paid_ns = 0; at_ns < 10 * NS_PER_S;) {
            ask(self, at_ns);
            paid_ns = MAX(paid_ns, at_ns) + self->terms.interval_ns;
            at_ns = MAX(at_ns, paid_ns - self->terms.tolerance_ns);
            if (random_chance(&self->random, 1 / (double)set.rate))
                at_ns += (int64_t)random_below(&self->random, NS_PER_S);
        }
        CU_ASSERT(self->refused == 0 && self->admitted > 4 * set.rate);
        farm_destroy(self);
    }
}

/* At nine tenths of the rate. Its requests keep their order, and are delayed by up to 30 ms; and
 * now and then by 100 ms, which brings several at once. The first second is calm. */
TEST(test_client_under_its_rate_is_never_refused_for_jitter) {
    for (size_t i = 0; i < COUNT_OF(farms); i++) {
        farm *self = farm_create(farms[i], i);
        int64_t step_ns = self->terms.interval_ns * 10 / 9, at_ns = 0;
        for (int64_t sent_ns = 0; sent_ns < 6 * NS_PER_S; sent_ns += step_ns) {
            bool is_stalled = random_chance(&self->random, 1 / (double)farms[i].rate);
            uint64_t delay_ms = is_stalled ? 100 : random_below(&self->random, 30);
            at_ns = MAX(at_ns, sent_ns + (sent_ns < NS_PER_S ? 0 : (int64_t)delay_ms * NS_PER_MS));
            ask(self, at_ns);
        }
        CU_ASSERT(self->refused == 0);
        farm_destroy(self);
    }
}

TEST(test_burst_on_every_proxy_at_once_is_paid_back) {
    farm *self = farm_create((scenario){50, 100, 10, 2, 0, false}, 1);
    for (size_t i = 0; i < 2000; i++)
        ask(self, 0);
    CU_ASSERT(self->admitted == 50 * 11);
    run_until(self, NS_PER_S);
    flood(self, 1, 10);
    CU_ASSERT(fabs(share_of_allowance(self, 10) - 1) <= 0.1);
    farm_destroy(self);
}

TEST(test_each_side_of_a_partition_keeps_the_limit_and_owes_nothing_afterwards) {
    farm *self = farm_create((scenario){50, 100, 10, 2, 0, true}, 1);
    flood(self, 0, 5);
    CU_ASSERT(fabs(share_of_allowance(self, 5) - 2) <= 0.2);
    self->set.is_split = false;
    self->admitted = 0;
    flood(self, 5, 10);
    CU_ASSERT(fabs(share_of_allowance(self, 5) - 1) <= 0.1);
    farm_destroy(self);
}

static void hear(rate_table *table, const rate_charge *charge, uint64_t age_ms) {
    rate_report report = {0};
    buffer payload = {0};
    rate_report_add(&report, KEY, charge, 0);
    rate_report_finish(&report, &payload, 0);
    buffer_append(&payload, SPAN("torn"));
    rate_report_apply(table, &(farm_broadcast){.payload = buffer_span(&payload), .age_ms = age_ms},
                      0);
    buffer_free(&payload);
}

static int64_t wait_after_reports(int64_t interval_ns, size_t count, uint64_t age_ms) {
    const rate_terms terms = {interval_ns, 0};
    rate_table *table = rate_table_create(0, 1);
    for (size_t i = 0; i < count; i++)
        hear(table, &(rate_charge){.cost_ns = interval_ns, .count = 1}, age_ms);
    int64_t wait_ns = rate_table_wait_ns(table, KEY, &terms, 0);
    rate_table_destroy(table);
    return wait_ns;
}

TEST(test_reports_that_waited_out_a_stall_count_only_for_what_is_still_owed) {
    CU_ASSERT(wait_after_reports(100 * NS_PER_MS, 30, 0) > 2 * NS_PER_S);
    CU_ASSERT(wait_after_reports(100 * NS_PER_MS, 30, 3000) == 0);
    CU_ASSERT(wait_after_reports(60 * NS_PER_S, 1, 3000) > 56 * NS_PER_S);
}

/* A flood is what makes reports late. */
TEST(test_late_report_of_a_refusal_protects_a_key_that_still_owes_from_a_flood) {
    const rate_terms terms = {60 * NS_PER_S, 0};
    rate_table *table = rate_table_create(0, 1);
    hear(table, &(rate_charge){.cost_ns = terms.interval_ns, .count = 1}, 0);
    hear(table, &(rate_charge){.is_over = true}, 500);
    random_sequence random = {1};
    for (size_t i = 0; i < 10000; i++)
        rate_table_take(table, random_next(&random), &terms, NS_PER_S);
    CU_ASSERT(rate_table_wait_ns(table, KEY, &terms, NS_PER_S) > 0);
    rate_table_destroy(table);
}

TEST(test_late_report_of_a_refusal_is_not_held_against_a_key_that_has_paid) {
    const rate_terms terms = {100 * NS_PER_MS, 0};
    rate_table *table = rate_table_create(0, 1);
    hear(table, &(rate_charge){.cost_ns = terms.interval_ns, .count = 1}, 0);
    hear(table, &(rate_charge){.is_over = true}, 3000);
    CU_ASSERT(rate_table_wait_ns(table, KEY, &terms, 0) == 0);
    rate_table_destroy(table);
}

TEST(test_full_report_fits_a_broadcast_and_sums_each_key) {
    rate_report report = {0};
    for (rate_key key = 0; !rate_report_is_full(&report); key += 256) {
        rate_report_add(&report, 0, &(rate_charge){.cost_ns = NS_PER_S, .count = 1}, 0);
        rate_report_add(&report, key, &(rate_charge){.cost_ns = NS_PER_S, .count = 1}, 0);
    }
    CU_ASSERT(report.entries[0].charge.cost_ns == (RATE_REPORT_KEYS_MOST + 1) * NS_PER_S);
    buffer payload = {0};
    rate_report_finish(&report, &payload, 0);
    CU_ASSERT(buffer_size(&payload) <= BROADCAST_PAYLOAD_MAX && report.count == 0);
    buffer_free(&payload);
}
