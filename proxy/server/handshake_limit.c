#include "proxy/server/handshake_limit.h"

#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"

static const char *const result_names[] = {[false] = "refused", [true] = "dry_run"};
METRIC_COUNTER_BY(limited, METRICS_PROXY, "tlsfarm_rate_limited_handshakes_total",
                  "Full handshakes that were over the limit: refused, or passed by a dry run.",
                  "result", result_names);

bool handshake_limit_admits(rate_worker *limits, const rate_rule *rule, const address *client) {
    if (networks_contain(rule->exempt.items, rule->exempt.count, client))
        return true;
    rate_claim claim = rate_claim_begin(limits, rule);
    rate_claim_add_client(&claim, client);
    bool is_admitted = rate_worker_admit(limits, &claim, 1) == 0;
    if (claim.wait_ns > 0) {
        rate_rule_note_excess(rule);
        metric_add_at(&limited, rule->is_dry_run, 1);
        log_limited(LOG_WARNING,
                    "%s a full handshake to %s (see proxy.limits.handshakes_per_client)",
                    rule->is_dry_run ? "dry run: would refuse" : "refusing",
                    address_format_host(client).text);
    }
    return is_admitted;
}
