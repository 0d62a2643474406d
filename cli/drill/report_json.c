#include "base/core/json.h"
#include "base/core/version.h"
#include "cli/drill/report.h"
#include "cli/terminal/output.h"

static void set_time(json_t *object, const char *key, uint64_t time_us) {
    json_object_set_new(object, key, json_real(milliseconds(time_us)));
}

static json_t *describe_stats(json_t *object, const request_stats *counts) {
    member_set_number(object, "requests", counts->requests);
    member_set_number(object, "failed_requests", counts->failed);
    member_set_number(object, "unavoidable_failures", counts->excused);
    member_set_number(object, "reconnects", counts->reconnects);
    member_set_number(object, "resumed", counts->resumed);
    json_object_set_new(object, "resumed_percent",
                        counts->reconnects ? json_real(summary_resumed_percent(counts))
                                           : json_null());

    json_t *served_by = json_object(), *latency = json_object();
    for (node_id id = NODE_PROXY_1; id <= NODE_SPARE_PROXY; id++)
        if (counts->served_by[id - NODE_PROXY_1] > 0)
            member_set_number(served_by, node_name(id), counts->served_by[id - NODE_PROXY_1]);
    set_time(latency, "p50", counts->p50_us);
    set_time(latency, "p99", counts->p99_us);
    set_time(latency, "max", counts->max_us);
    json_object_set_new(object, "served_by", served_by);
    json_object_set_new(object, "latency_ms", latency);
    return object;
}

static void add_breakdowns(json_t *report, const drill_summary *summary) {
    json_t *phases = json_object(), *clients = json_object(), *slots = json_array();
    for (drill_phase phase = 0; phase < PHASE_COUNT; phase++)
        json_object_set_new(phases, drill_phase_name(phase),
                            describe_stats(json_object(), &summary->phases[phase]));
    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++)
        json_object_set_new(clients, mechanism_names[kind],
                            describe_stats(json_object(), &summary->mechanisms[kind]));
    for (size_t i = 0; i < summary->slot_count; i++) {
        json_t *slot = json_object();
        set_time(slot, "at_ms", i * summary->slot_us);
        json_array_append_new(slots, describe_stats(slot, &summary->slots[i]));
    }
    json_object_set_new(report, "phases", phases);
    json_object_set_new(report, "clients", clients);
    json_object_set_new(report, "timeline", slots);
}

static json_t *describe_verdicts(const drill_summary *summary) {
    json_t *verdicts = json_array();
    for (size_t i = 0; i < summary->verdict_count; i++) {
        const verdict *at = &summary->verdicts[i];
        json_array_append_new(verdicts, json_pack("{ss sf sf sb}", "name", at->name, "limit",
                                                  at->limit, "actual", at->actual, "met", at->met));
    }
    return verdicts;
}

static json_t *describe_misses(const drill_summary *summary) {
    json_t *misses = json_array();
    for (size_t i = 0; i < summary->miss_count; i++)
        json_array_append_new(misses, json_string(report_miss(&summary->misses[i]).text));
    return misses;
}

static void add_history(json_t *report, const timeline *record) {
    json_t *events = json_array(), *causes = json_object();
    for (size_t i = 0; i < record->event_count; i++)
        json_array_append_new(events,
                              json_pack("{sf ss}", "at_ms", milliseconds(record->events[i].at_us),
                                        "text", record->events[i].text));
    for (size_t i = 0; i < record->cause_count; i++)
        member_set_number(causes, record->causes[i].text, record->causes[i].count);
    json_object_set_new(report, "events", events);
    json_object_set_new(report, "failure_causes", causes);
    set_time(report, "fault_start_ms", record->fault_start_us);
    set_time(report, "fault_end_ms", record->fault_end_us);
    set_time(report, "duration_ms", record->end_us);
}

void report_print_json(const drill *run) {
    const drill_summary *summary = &run->summary;
    json_t *report =
        json_pack("{ss ss sb sb}", "scenario", run->plan.fault->word.name, "version",
                  TLSFARM_VERSION, "sharing", !run->plan.proxies_alone, "passed", summary->passed);
    describe_stats(report, &summary->whole);
    json_object_set_new(report, "recovery_ms",
                        summary->recovered ? json_real(milliseconds(summary->recovery_us))
                                           : json_null());
    json_object_set_new(report, "objectives", describe_verdicts(summary));
    json_object_set_new(report, "first_misses", describe_misses(summary));
    add_history(report, &run->record);
    add_breakdowns(report, summary);
    output_json(report);
    json_decref(report);
}
