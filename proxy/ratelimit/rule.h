/* One limit, as the config gives it. */
#pragma once

#include "proxy/message/template.h"
#include "proxy/ratelimit/bucket.h"

enum { RATE_RULES_MOST = 16 };

/* What has been over one rule on this proxy, since the config was read. Any thread. */
typedef struct rate_excess {
    _Atomic uint64_t count;
    _Atomic int64_t last_s; /* since 1970 */
} rate_excess;

typedef struct rate_rule {
    rate_terms terms; /* all zero: the rule was not given */
    uint64_t burst;
    option_networks exempt;
    bool is_dry_run;

    /* Only for requests. */
    text_template key;
    const char *name;

    /* Rules with equal identities share their buckets, also across proxies and reloads. */
    uint64_t identity;
    rate_excess *excess;
} rate_rule;

typedef ARRAY_OF(rate_rule) rate_rules;

/* The first is for an item of `rate_limit`. The second has neither `key` nor `name`. */
extern const option_table rate_rule_table, handshake_rule_table;

/* Completes the rules that one site or route gave. `owner` tells that from every other, and is the
 * same on every proxy. `group_count` is the number of captures that its keys may use. */
void rate_rules_complete(config *file, rate_rules *rules, span owner, unsigned group_count);

/* Counts a request or handshake that was over the rule, refused or not. */
void rate_rule_note_excess(const rate_rule *rule);

static inline bool rate_rule_is_given(const rate_rule *rule) {
    return rule->terms.interval_ns > 0;
}
