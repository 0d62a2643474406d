#include "proxy/ratelimit/rule.h"

#include "base/config/config.h"

#include <inttypes.h>
#include <time.h>
#include <xxhash.h>

#define COUNT_MOST 1000000000
#define REFILL_MOST_DAYS 30

static int64_t period_ns(span unit) {
    return span_equal(unit, SPAN("s"))   ? NS_PER_S
           : span_equal(unit, SPAN("m")) ? 60 * NS_PER_S
           : span_equal(unit, SPAN("h")) ? 3600 * NS_PER_S
                                         : 0;
}

/* Fills `interval_ns`. Also takes nginx's `10r/s`. */
static bool parse_rate(config *file, const char *text, void *field, fault *why) {
    (void)file;
    span unit = span_of(text),
         digits = span_without_suffix(span_trim(span_cut(&unit, '/')), SPAN("r"));
    int64_t period = period_ns(span_trim(unit));
    uint64_t count;
    if (period == 0 || !span_to_u64(digits, &count) || count == 0 || count > COUNT_MOST) {
        fault_set(why,
                  "'%.40s' is not a rate; write a whole number from 1 to %d per s, m or h, such as "
                  "10/s or 30/m",
                  text, COUNT_MOST);
        return false;
    }
    *(int64_t *)field = period / (int64_t)count;
    return true;
}

static const option_custom rate_option = {"rate", sizeof(int64_t), parse_rate};

#define AT(field) offsetof(rate_rule, field)
static const option common_rows[] = {
    {"rate", OPTION_CUSTOM, AT(terms.interval_ns), .custom = &rate_option, .required = true,
     .help = "How many the whole farm admits, such as `10/s`, `30/m` or `100/h`."},
    {"burst", OPTION_NUMBER, AT(burst), .fallback = "0", .most = COUNT_MOST,
     .help = "How many more may come at once."},
    {"exempt", OPTION_NETWORK, AT(exempt), .list = true,
     .help = "Clients that this limit neither counts nor refuses."},
    {"dry_run", OPTION_BOOL, AT(is_dry_run), .help = "Only counts and logs what would be refused."},
};

static const option_table common_table = {OPTION_ROWS(rate_rule, common_rows)};

static const option request_rows[] = {
    {NULL, OPTION_INLINE, 0, .table = &common_table},
    {"key", OPTION_CUSTOM, AT(key), .custom = &template_option, .fallback = "$remote_addr",
     .help = "Each value of this text has an allowance of its own. An IPv6 `$remote_addr` counts "
             "by its /64. If all its variables are empty, the client's address counts."},
    {"name", OPTION_TEXT, AT(name),
     .help = "Limits with the same name, rate, burst and key share their allowances, across sites "
             "and routes."},
};
#undef AT

static void mix(uint64_t *identity, span text) {
    *identity = XXH3_64bits_withSeed(text.data, text.size, *identity);
}

/* A changed rate or burst starts afresh, since a debt under the old terms would mean nothing. */
static void finish_rule(config *file, void *loaded) {
    rate_rule *rule = loaded;
    rule->excess = ARENA_NEW(config_arena(file), rate_excess);
    int64_t most_burst = NS_PER_S * 3600 * 24 * REFILL_MOST_DAYS / rule->terms.interval_ns;
    if (rule->burst > (uint64_t)most_burst) {
        config_fault(file, &rule->burst,
                     "burst: at this rate it would take over %d days to refill; write at most "
                     "%" PRId64,
                     REFILL_MOST_DAYS, most_burst);
        return;
    }
    rule->terms.tolerance_ns = (int64_t)rule->burst * rule->terms.interval_ns;
    mix(&rule->identity,
        arena_printf(config_arena(file), "%" PRId64 " %" PRIu64 " %s", rule->terms.interval_ns,
                     rule->burst, rule->key.source ? rule->key.source : ""));
}

const option_table rate_rule_table = {OPTION_ROWS(rate_rule, request_rows), .shorthand = "rate",
                                      .finish = finish_rule};
const option_table handshake_rule_table = {OPTION_ROWS(rate_rule, common_rows), .shorthand = "rate",
                                           .finish = finish_rule};

static bool repeats_earlier(const rate_rules *rules, size_t index) {
    for (size_t i = 0; i < index; i++)
        if (rules->items[i].identity == rules->items[index].identity)
            return true;
    return false;
}

void rate_rules_complete(config *file, rate_rules *rules, span owner, unsigned group_count) {
    if (rules->count > RATE_RULES_MOST) {
        config_fault(file, rules, "rate_limit: list at most %d limits", RATE_RULES_MOST);
        return;
    }
    for (size_t i = 0; i < rules->count; i++) {
        rate_rule *rule = &rules->items[i];
        template_check_captures(file, "key", &rule->key, group_count);
        mix(&rule->identity, rule->name ? SPAN("name") : SPAN("owner"));
        mix(&rule->identity, rule->name ? span_of(rule->name) : owner);
        /* Two that differ only in `exempt` or `dry_run` must not be charged to one bucket. */
        while (repeats_earlier(rules, i))
            mix(&rule->identity, SPAN("again"));
    }
}

void rate_rule_note_excess(const rate_rule *rule) {
    atomic_fetch_add_explicit(&rule->excess->count, 1, memory_order_relaxed);
    atomic_store_explicit(&rule->excess->last_s, time(NULL), memory_order_relaxed);
}
