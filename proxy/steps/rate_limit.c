#include "proxy/steps/rate_limit.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/ratelimit/limiter.h"

enum { RESULT_REFUSED, RESULT_DRY_RUN };
static const char *const result_names[] = {"refused", "dry_run"};
METRIC_COUNTER_BY(limited, METRICS_PROXY, "tlsfarm_rate_limited_requests_total",
                  "Requests that were over a rate limit: refused, or passed by a dry run.",
                  "result", result_names);

static bool is_client_address(const variable *named) {
    return strcmp(named->kind->name, "remote_addr") == 0;
}

/* The key's own text is in the rule's identity. A client that leaves out the header or cookie
 * neither escapes the limit, nor shares one allowance with all who do the same. */
static void add_key(rate_claim *claim, request *req) {
    const text_template *key = &claim->rule->key;
    bool has_variable = false, has_value = false;
    for (const template_part *part = key->parts.items; part < key->parts.items + key->parts.count;
         part++) {
        if (!part->variable.kind)
            continue;
        has_variable = true;
        if (is_client_address(&part->variable)) {
            rate_claim_add_client(claim, &req->remote_addr);
            has_value = true;
        } else {
            span value = template_expand(&(text_template){.parts = {part, 1}}, req, PLACE_KEY);
            rate_claim_add(claim, value);
            has_value |= value.size > 0;
        }
    }
    if (has_variable && !has_value)
        rate_claim_add_client(claim, &req->remote_addr);
}

static void note_dry_runs(const rate_claim *claims, size_t count, const request *req) {
    for (size_t i = 0; i < count; i++) {
        if (claims[i].wait_ns == 0)
            continue;
        const rate_rule *rule = claims[i].rule;
        metric_add_at(&limited, RESULT_DRY_RUN, 1);
        log_limited(LOG_WARNING, "dry run: rate_limit %s would refuse %.*s on %.*s",
                    rule->name ? rule->name : rule->key.source, SPAN_ARG(req->remote_addr_text),
                    SPAN_ARG(req->host));
        return;
    }
}

static step_result refuse(step_call *call, int64_t wait_ns) {
    request *req = call->req;
    http_reply *reply = refusal_reply(req, REFUSAL_RATE_LIMITED, NULL);
    http_head *head;
    if (reply_head(reply, &head) == PULL_READY)
        http_fields_add_named(
            &head->fields, &req->arena, SPAN("Retry-After"),
            arena_decimal(&req->arena, (uint64_t)((wait_ns + NS_PER_S - 1) / NS_PER_S)));
    return step_reply(call, reply);
}

/* The client's allowance is not charged, since its own request for the object will be. But that
 * request may never come, so prefetches have a second allowance on the same terms. */
static int64_t admit_prefetch(rate_worker *limits, rate_claim *claims, size_t count) {
    int64_t wait_ns = rate_worker_ask(limits, claims, count);
    if (wait_ns > 0)
        return wait_ns;
    for (size_t i = 0; i < count; i++)
        rate_claim_add(&claims[i], SPAN("prefetch"));
    return rate_worker_admit(limits, claims, count);
}

static step_result limit_rate(step_call *call) {
    const rate_rules *rules = call->options;
    request *req = call->req;
    rate_claim claims[RATE_RULES_MOST];
    size_t count = 0;
    for (const rate_rule *rule = rules->items; rule < rules->items + rules->count; rule++) {
        if (networks_contain(rule->exempt.items, rule->exempt.count, &req->remote_addr))
            continue;
        claims[count] = rate_claim_begin(call->context, rule);
        add_key(&claims[count++], req);
    }

    if (req->is_speculative) {
        int64_t wait_ns = admit_prefetch(call->context, claims, count);
        return wait_ns > 0 ? refuse(call, wait_ns) : STEP_PASS;
    }
    int64_t wait_ns = rate_worker_admit(call->context, claims, count);
    for (size_t i = 0; i < count; i++)
        if (claims[i].wait_ns > 0)
            rate_rule_note_excess(claims[i].rule);
    if (wait_ns > 0) {
        metric_add_at(&limited, RESULT_REFUSED, 1);
        return refuse(call, wait_ns);
    }
    note_dry_runs(claims, count, req);
    return STEP_PASS;
}

static bool has_rules(const void *options) {
    return ((const rate_rules *)options)->count > 0;
}

const step rate_limit_step = {.name = "rate_limit", .run = limit_rate, .is_enabled = has_rules};
