#include "admin/farm_routes.h"

#include "admin/farm_call.h"
#include "admin/farm_commands.h"
#include "admin/farm_state.h"
#include "admin/member_briefs.h"
#include "base/core/json.h"
#include "base/core/memory.h"
#include "base/telemetry/metrics.h"

static const char *const state_names[] = {
    [FARM_ALIVE] = "alive", [FARM_SUSPECT] = "suspect", [FARM_DEAD] = "dead"};
static const char *const role_names[] = {[FARM_PROXY] = "proxy", [FARM_REPOSITORY] = "repository"};
static const char *const class_names[] = {
    [RECORD_SESSION] = "session", [RECORD_SYSTEM] = "system", [RECORD_STATE] = "state"};

static json_t *member_json(const farm_member *member) {
    bool has_address = address_is_set(&member->at);
    return json_pack("{s:o, s:s, s:s, s:s, s:I, s:I, s:b, s:I, s:I}", "name",
                     json_from_text(member->name), "role", role_names[member->role], "address",
                     has_address ? address_format(&member->at).text : "", "state",
                     state_names[member->state], "lag", (json_int_t)member->lag, "heard_ms",
                     (json_int_t)member->heard_ms, "left", member->has_left, "round_trip_ms",
                     (json_int_t)member->round_trip_ms, "clock_offset_ms",
                     (json_int_t)member->clock_offset_ms);
}

static json_t *farm_json(const dcache_report *report) {
    json_t *farm = json_pack("{s:s, s:o}", "second_tier", report->tier, "trouble",
                             report->trouble ? json_from_text(report->trouble) : json_null());
    member_set_number(farm, "sessions", report->usage.live[RECORD_SESSION]);
    member_set_number(farm, "state_records", report->usage.live[RECORD_STATE]);
    member_set_number(farm, "tombstones", report->usage.tombstones);
    member_set_number(farm, "used_bytes", report->usage.bytes);
    member_set_number(farm, "budget_bytes", report->usage.budget_bytes);
    member_set_number(farm, "evictions", report->usage.evictions);
    member_set_number(farm, "keys", report->key_count);
    json_object_set_new(farm, "changing_key", json_boolean(report->changing_key));
    return farm;
}

static json_t *members_json(const farm_routes *routes, const dcache_report *report) {
    json_t *members = json_array();
    for (size_t i = 0; i < report->members.count; i++) {
        const farm_member *member = &report->members.items[i];
        json_t *shown = member_json(member), *brief = NULL;
        if (i == 0)
            brief = admin_brief(routes->server);
        else if (member->state != FARM_DEAD)
            brief = member_briefs_get(routes->briefs, member->id);
        if (brief)
            json_object_set_new(shown, "summary", brief);
        json_array_append_new(members, shown);
    }
    return members;
}

static void assess(void *context, node_summary *summary) {
    memory_arena arena = {0};
    dcache_report report = dcache_report_make(((farm_routes *)context)->farm, &arena);
    if (report.trouble)
        summary_add_problem(summary, VERDICT_DEGRADED, 0, "%s", report.trouble);
    arena_free(&arena);
}

static void report_status(void *context, json_t *status) {
    const farm_routes *routes = context;
    memory_arena arena = {0};
    dcache_report report = dcache_report_make(routes->farm, &arena);
    json_t *members = members_json(routes, &report);
    json_object_set_new(status, "farm_summary",
                        summary_of_farm_report(members, state_names[FARM_ALIVE]));
    json_object_set_new(status, "members", members);

    size_t live = 0;
    for (size_t i = 0; i < RECORD_CLASS_COUNT; i++)
        live += report.usage.live[i];
    member_set_number(status, "records", live);
    json_object_set_new(status, "farm", farm_json(&report));
    arena_free(&arena);
}

static void write_gauges(buffer *out, const char *name, const char *help, const char *label,
                         const char *const *values, const size_t *counts, size_t count) {
    metrics_write_family(out, name, METRIC_KIND_GAUGE, help);
    for (size_t i = 0; i < count; i++)
        metrics_write_sample(out, name, label, values[i], (double)counts[i]);
}

static void write_member_metrics(buffer *out, const dcache_report *report) {
    size_t by_state[COUNT_OF(state_names)] = {0}, live_repositories = 0;
    uint64_t worst_lag = 0, worst_round_trip_ms = 0;
    for (size_t i = 0; i < report->members.count; i++) {
        const farm_member *member = &report->members.items[i];
        by_state[member->state]++;
        live_repositories += member->role == FARM_REPOSITORY && member->state == FARM_ALIVE;
        if (member->state != FARM_DEAD)
            worst_lag = MAX(worst_lag, member->lag);
        if (member->state == FARM_ALIVE)
            worst_round_trip_ms = MAX(worst_round_trip_ms, member->round_trip_ms);
    }
    write_gauges(out, "tlsfarm_farm_members", "Members that this node knows, itself included.",
                 "state", state_names, by_state, COUNT_OF(by_state));
    metrics_write_gauge(out, "tlsfarm_farm_repositories", "Repositories that are alive.",
                        (double)live_repositories);
    metrics_write_gauge(out, "tlsfarm_farm_lag", "The greatest lag of a member that is not dead.",
                        (double)worst_lag);
    metrics_write_gauge(out, "tlsfarm_farm_round_trip_seconds",
                        "The longest round trip to a member that is alive.",
                        (double)worst_round_trip_ms / 1000);
    metrics_write_gauge(out, "tlsfarm_farm_clock_offset_seconds",
                        "How far the clock that differs most from this node's is ahead of it.",
                        (double)report->clock_offset_ms / 1000);
}

static void report_metrics(void *context, buffer *out) {
    memory_arena arena = {0};
    dcache_report report = dcache_report_make(((farm_routes *)context)->farm, &arena);
    const table_usage *usage = &report.usage;
    write_member_metrics(out, &report);
    write_gauges(out, "tlsfarm_records", "Live records held here.", "class", class_names,
                 usage->live, RECORD_CLASS_COUNT);
    metrics_write_gauge(out, "tlsfarm_records_tombstones", "Deleted records still remembered.",
                        (double)usage->tombstones);
    metrics_write_gauge(out, "tlsfarm_records_bytes", "Memory that records take.",
                        (double)usage->bytes);
    metrics_write_gauge(out, "tlsfarm_records_budget_bytes", "The value of farm.memory.",
                        (double)usage->budget_bytes);
    metrics_write_family(out, "tlsfarm_records_evicted_total", METRIC_KIND_COUNTER,
                         "Records dropped to keep to farm.memory.");
    metrics_write_sample(out, "tlsfarm_records_evicted_total", NULL, NULL,
                         (double)usage->evictions);
    metrics_write_gauge(out, "tlsfarm_farm_trouble",
                        "1 while the second tier or the repository's disk is failing, a clock is "
                        "wrong, or a wait is too short.",
                        report.trouble != NULL);
    arena_free(&arena);
}

farm_routes *farm_routes_add(admin *server, event_loop *loop, dcache *farm) {
    farm_routes *routes = NEW(farm_routes);
    routes->farm = farm;
    routes->client = dcache_client_open(farm, loop);
    routes->server = server;
    routes->briefs = member_briefs_open(server, loop, farm, routes->client);
    list_init(&routes->calls);
    admin_add_assessor(server, assess, routes);
    admin_add_reporter(server, &(admin_reporter){report_status, report_metrics, routes});
    farm_state_add_routes(server, routes);
    farm_commands_add_routes(server, routes);
    return routes;
}

void farm_routes_close(farm_routes *routes) {
    if (!routes)
        return;
    LIST_EACH (link, &routes->calls)
        admin_reply_error(farm_call_end(CONTAINER_OF(link, farm_call, link)), 503,
                          "this node stopped before the farm answered");
    member_briefs_close(routes->briefs);
    dcache_client_close(routes->client);
    free(routes);
}
