#include "proxy/status/site_report.h"

#include "base/core/json.h"
#include "proxy/origin/origin.h"

#include <inttypes.h>

/* Takes over `text`. */
static json_t *buffer_json(buffer *text) {
    json_t *string = json_from_bytes(buffer_span(text));
    buffer_free(text);
    return string;
}

/* In the words of the config: `exact /health`, `path /upload, PUT, header X-Beta`. */
static json_t *describe_match(const route *shown) {
    const route_conditions *conditions = &shown->conditions;
    buffer text = {0};
    if (shown->regex)
        buffer_printf(&text, "regex %s", regex_pattern(shown->regex));
    else if (shown->exact)
        buffer_printf(&text, "exact %s", shown->exact);
    else if (shown->path)
        buffer_printf(&text, "path %s", shown->path);
    else
        buffer_printf(&text, "any path");
    for (size_t i = 0; i < conditions->methods.count; i++)
        buffer_printf(&text, "%s%s", i == 0 ? ", " : " or ", conditions->methods.items[i]);
    for (size_t i = 0; i < conditions->headers.count; i++)
        buffer_printf(&text, ", header %s", conditions->headers.items[i].name);
    for (size_t i = 0; i < conditions->query.count; i++)
        buffer_printf(&text, ", query %s", conditions->query.items[i].name);
    return buffer_json(&text);
}

static json_t *describe_action(const route *shown) {
    const upstream *to = &shown->upstream;
    buffer text = {0};
    if (shown->respond.is_given)
        buffer_printf(&text, "respond %" PRIu64, shown->respond.status);
    else if (shown->redirect.to.source)
        buffer_printf(&text, "redirect %" PRIu64 " to %s", shown->redirect.status,
                      shown->redirect.to.source);
    else if (to->origins.count == 0)
        buffer_printf(&text, "respond 404");
    else
        for (size_t i = 0; i < to->origins.count; i++)
            buffer_printf(&text, "%s%s", i == 0 ? "" : ", ", to->origins.items[i].text);
    return buffer_json(&text);
}

/* By their keys in the config. */
static json_t *list_features(const site *site_config, const route *shown) {
    bool is_fetched = !site_config->is_tcp && !route_answers_itself(shown);
    const struct {
        const char *key;
        bool is_on;
    } features[] = {
        {"deny", shown->clients.deny.count > 0},
        {"allow", shown->clients.allow.count > 0},
        {"rate_limit", shown->rate_limits.count > 0},
        {"basic_auth", shown->basic_auth.path != NULL},
        {"forward_auth", shown->forward_auth.service != NULL},
        {"rewrite", shown->rewrite.to.source != NULL},
        {"strip_prefix", shown->rewrite.strips_prefix},
        {"cache", is_fetched && shown->cache.enabled},
        {"compress", shown->compress.enabled},
    };
    json_t *keys = json_array();
    for (size_t i = 0; i < COUNT_OF(features); i++)
        if (features[i].is_on)
            json_array_append_new(keys, json_string(features[i].key));
    return keys;
}

static bool has_address_up(const proxy_origin *origin, uint64_t now_ms) {
    for (const origin_server *server = origin->servers; server; server = server->next)
        if (server->present && origin_server_is_up(server, now_ms))
            return true;
    return false;
}

static json_t *describe_route(const site *site_config, const route *shown, uint64_t now_ms) {
    const origin_pool *pool = &shown->upstream.members;
    size_t origins = route_answers_itself(shown) ? 0 : pool->count, up = 0;
    for (size_t i = 0; i < origins; i++)
        up += has_address_up(pool->items[i], now_ms);
    return json_pack("{s:o, s:o, s:o, s:I, s:I}", "match", describe_match(shown), "action",
                     describe_action(shown), "features", list_features(site_config, shown),
                     "origins", (json_int_t)origins, "origins_up", (json_int_t)up);
}

static json_t *describe_site(const site *shown, const site_traffic *traffic, uint64_t now_ms) {
    json_t *hosts = json_array(), *routes = json_array();
    for (size_t i = 0; i < shown->tls.hosts.count; i++)
        json_array_append_new(hosts, json_from_text(shown->tls.hosts.items[i]));
    for (size_t i = 0; i < site_route_count(shown); i++)
        json_array_append_new(routes, describe_route(shown, site_route(shown, i), now_ms));

    site_recent recent = site_traffic_recent(traffic, shown, now_ms);
    double window_s = (double)MAX(recent.window_ms, 1000) / 1000;
    return json_pack(
        "{s:o, s:o, s:s, s:o, s:o, s:o, s:s*, s:o}", "name", json_from_text(site_name(shown)),
        "hosts", hosts, "verdict", node_verdict_name(recent.verdict), "requests_per_s",
        summary_figure((double)recent.requests / window_s), "failed_share",
        summary_figure((double)recent.failed / (double)MAX(recent.requests, 1)), "mean_ms",
        summary_figure(recent.mean_ms), "problem", recent.last_failure.details, "routes", routes);
}

json_t *site_report_sites(const site_list *sites, const site_traffic *traffic, uint64_t now_ms) {
    json_t *all = json_array();
    for (size_t i = 0; i < sites->count; i++)
        json_array_append_new(all, describe_site(&sites->items[i], traffic, now_ms));
    return all;
}

void site_report_assess(const site_list *sites, const site_traffic *traffic, uint64_t now_ms,
                        node_summary *summary) {
    const site *worst = NULL;
    site_recent of_worst = {0};
    size_t count = 0;
    for (size_t i = 0; sites->count > 1 && i < sites->count; i++) {
        site_recent recent = site_traffic_recent(traffic, &sites->items[i], now_ms);
        if (recent.verdict == VERDICT_OK)
            continue;
        count++;
        if (recent.failed > of_worst.failed) {
            worst = &sites->items[i];
            of_worst = recent;
        }
    }
    if (!worst)
        return;
    buffer others = {0};
    if (count > 1)
        buffer_printf(&others, "; %zu more of the %zu sites have failures", count - 1,
                      sites->count);
    summary_add_problem(summary, VERDICT_DEGRADED, 0, "site %s fails %.0f%% of its requests: %s%s",
                        site_name(worst), 100 * (double)of_worst.failed / (double)of_worst.requests,
                        of_worst.last_failure.details, buffer_text(&others));
    buffer_free(&others);
}

/* ---- Rate limits ---- */

/* In the shortest unit that makes it a whole number. */
static json_t *describe_rate(int64_t interval_ns) {
    static const struct {
        char unit;
        int64_t ns;
    } periods[] = {{'s', NS_PER_S}, {'m', 60 * NS_PER_S}, {'h', 3600 * NS_PER_S}};
    for (size_t i = 0;; i++) {
        int64_t count = periods[i].ns / interval_ns;
        if (i + 1 == COUNT_OF(periods) || (count > 0 && periods[i].ns / count == interval_ns))
            return json_sprintf("%" PRId64 "/%c", count, periods[i].unit);
    }
}

static json_t *describe_rule(const rate_rule *rule, const char *counts) {
    int64_t last_s = rule->excess->last_s;
    return json_pack("{s:s, s:o*, s:o, s:I, s:o*, s:b, s:I, s:o*}", "counts", counts, "name",
                     json_from_text(rule->name), "rate", describe_rate(rule->terms.interval_ns),
                     "burst", (json_int_t)rule->burst, "key", json_from_text(rule->key.source),
                     "dry_run", rule->is_dry_run, "over", (json_int_t)rule->excess->count,
                     "last_over", last_s ? json_integer(last_s) : NULL);
}

static void add_rules(json_t *all, const site *site_config, const route *shown) {
    const rate_rules *rules = &shown->rate_limits;
    if (shown != &site_config->whole && rules->items == site_config->whole.rate_limits.items)
        return; /* inherited, and listed for the site */
    for (size_t i = 0; i < rules->count; i++) {
        json_t *rule = describe_rule(&rules->items[i], "requests");
        member_set_text(rule, "site", site_name(site_config));
        json_object_set_new(rule, "route", describe_match(shown));
        json_array_append_new(all, rule);
    }
}

json_t *site_report_rate_limits(const site_list *sites, const rate_rule *handshakes) {
    json_t *all = json_array();
    if (rate_rule_is_given(handshakes))
        json_array_append_new(all, describe_rule(handshakes, "handshakes"));
    for (const site *one = sites->items; one < sites->items + sites->count; one++)
        for (size_t i = 0; i < site_route_count(one); i++)
            add_rules(all, one, site_route(one, i));
    return all;
}
