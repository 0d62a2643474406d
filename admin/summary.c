#include "admin/summary.h"

#include "admin/request.h"
#include "base/core/json.h"
#include "base/core/memory.h"

#include <math.h>
#include <stdio.h>

#define LEAST_FAILURES 3
#define DEGRADED_SHARE 0.01
#define FAILING_SHARE 0.5
#define FIGURE_MOST 1e15

static const char *const verdict_names[] = {
    [VERDICT_OK] = "ok", [VERDICT_DEGRADED] = "degraded", [VERDICT_FAILING] = "failing"};

const char *node_verdict_name(node_verdict verdict) {
    return verdict_names[verdict];
}

node_verdict node_verdict_of_failures(double failed, double requests) {
    if (failed < LEAST_FAILURES || failed < requests * DEGRADED_SHARE)
        return VERDICT_OK;
    return failed >= requests * FAILING_SHARE ? VERDICT_FAILING : VERDICT_DEGRADED;
}

bool summary_certificate_ends_soon(int64_t starts_s, int64_t expires_s, int64_t now_s) {
    return expires_s - now_s < MIN(INT64_C(14) * 24 * 3600, (expires_s - starts_s) / 6);
}

void summary_add_problem(node_summary *summary, node_verdict verdict, int64_t since_s,
                         const char *format, ...) {
    summary->verdict = MAX(summary->verdict, verdict);
    size_t place = 0;
    while (place < summary->problem_count && summary->problems[place].verdict >= verdict)
        place++;
    if (summary->problem_count == SUMMARY_PROBLEMS_MOST)
        summary->omitted_count++;
    else
        summary->problem_count++;
    if (place == SUMMARY_PROBLEMS_MOST)
        return;

    node_problem *added = &summary->problems[place];
    memmove(added + 1, added, (summary->problem_count - 1 - place) * sizeof *added);
    *added = (node_problem){.verdict = verdict, .since_s = since_s};
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(added->what.text, sizeof added->what.text, format, arguments);
    va_end(arguments);
}

void summary_merge_problems(node_summary *summary, const node_summary *part) {
    for (const node_problem *one = part->problems; one < part->problems + part->problem_count;
         one++)
        summary_add_problem(summary, one->verdict, one->since_s, "%s", one->what.text);
    summary->omitted_count += part->omitted_count;
}

void summary_report(const node_summary *summary, json_t *into) {
    json_t *problems = json_array();
    for (size_t i = 0; i < summary->problem_count; i++) {
        const node_problem *one = &summary->problems[i];
        json_array_append_new(problems,
                              json_pack("{s:s, s:o, s:o*}", "verdict", verdict_names[one->verdict],
                                        "text", json_from_text(one->what.text), "since",
                                        one->since_s ? json_integer(one->since_s) : NULL));
    }
    member_set_text(into, "verdict", verdict_names[summary->verdict]);
    json_object_set_new(into, "problems", problems);
    member_set_number(into, "problems_omitted", summary->omitted_count);
}

json_t *summary_figure(double value) {
    if (!(value > 0))
        return json_real(0);
    double scale = pow(10, fmax(0, fmin(9, 2 - floor(log10(value)))));
    return json_real(round(fmin(value, FIGURE_MOST) * scale) / scale);
}

/* ---- Briefs ---- */

static void report_traffic(const node_summary *summary, json_t *into) {
    json_object_set_new(into, "requests_per_s", summary_figure(summary->requests_per_s));
    json_object_set_new(into, "failed_per_s", summary_figure(summary->failed_per_s));
    json_object_set_new(into, "p99_ms", summary_figure(summary->p99_ms));
    member_set_number(into, "connections", summary->connections);
}

json_t *summary_brief(const node_summary *summary, bool is_public) {
    json_t *brief = json_pack("{s:s}", "verdict", verdict_names[summary->verdict]);
    if (summary->serves_requests)
        report_traffic(summary, brief);
    const char *problem = is_public ? summary->failure_cause : summary->problems[0].what.text;
    if (problem && summary->verdict != VERDICT_OK)
        member_set_text(brief, "problem", problem);
    return brief;
}

void summary_brief_write(json_t *brief, buffer *out) {
    const size_t flags = JSON_COMPACT | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(10);
    char text[SUMMARY_BRIEF_MOST_BYTES];
    size_t size;
    while ((size = json_dumpb(brief, text, sizeof text, flags)) > sizeof text) {
        const json_t *problem = json_object_get(brief, "problem");
        span half = span_make(json_string_value(problem), json_string_length(problem) / 2);
        ASSERT(half.size > 0);
        while (half.size > 1 && ((uint8_t)half.data[half.size] & 0xc0) == 0x80)
            half.size--; /* not within a character */
        json_object_set_new(brief, "problem", json_from_bytes(half));
    }
    buffer_append(out, span_make(text, size));
}

static double number_at(const json_t *object, const char *key) {
    return json_number_value(json_object_get(object, key));
}

/* A verdict that a later version may add counts as degraded. */
static node_verdict verdict_of_brief(const json_t *brief) {
    for (node_verdict verdict = 0; verdict < COUNT_OF(verdict_names); verdict++)
        if (strcmp(member_text(brief, "verdict"), verdict_names[verdict]) == 0)
            return verdict;
    return VERDICT_DEGRADED;
}

json_t *summary_brief_parse(span text) {
    static const char *const texts[] = {"problem", "version", "state"};
    static const char *const numbers[] = {"requests_per_s", "failed_per_s", "p99_ms",
                                          "connections",    "load",         "uptime_s"};
    if (text.size == 0 || text.size > SUMMARY_BRIEF_MOST_BYTES)
        return NULL;
    json_t *sent = json_loadb(text.data, text.size, 0, NULL), *brief = NULL;
    if (*member_text(sent, "verdict"))
        brief = json_pack("{s:s}", "verdict", verdict_names[verdict_of_brief(sent)]);
    for (size_t i = 0; brief && i < COUNT_OF(texts); i++)
        if (*member_text(sent, texts[i]))
            json_object_set(brief, texts[i], json_object_get(sent, texts[i]));
    for (size_t i = 0; brief && i < COUNT_OF(numbers); i++) {
        json_t *value = json_object_get(sent, numbers[i]);
        if (json_is_number(value) && json_number_value(value) >= 0 &&
            json_number_value(value) <= FIGURE_MOST)
            json_object_set(brief, numbers[i], value);
    }
    json_decref(sent);
    return brief;
}

/* ---- The farm ---- */

typedef struct farm_tally {
    node_summary summary;
    size_t nodes, present, reporting;
    size_t serving, failing; /* of those that report and serve requests */
} farm_tally;

static void tally_brief(farm_tally *tally, const char *name, const json_t *brief) {
    node_summary *farm = &tally->summary;
    node_verdict verdict = verdict_of_brief(brief);
    const char *problem = member_text(brief, "problem");
    tally->reporting++;
    if (verdict != VERDICT_OK)
        summary_add_problem(farm, verdict, 0, "%s is %s%s%s", name, verdict_names[verdict],
                            *problem ? ": " : "", problem);
    if (!json_object_get(brief, "requests_per_s"))
        return;
    tally->serving++;
    tally->failing += verdict == VERDICT_FAILING;
    farm->serves_requests = true;
    farm->requests_per_s += number_at(brief, "requests_per_s");
    farm->failed_per_s += number_at(brief, "failed_per_s");
    farm->p99_ms = fmax(farm->p99_ms, number_at(brief, "p99_ms"));
    farm->connections += (uint64_t)number_at(brief, "connections");
}

static void tally_node(farm_tally *tally, const json_t *node, const char *good_state) {
    const char *name = member_text(node, json_object_get(node, "role") ? "name" : "address");
    const char *state = member_text(node, "state"), *problem = member_text(node, "problem");
    const json_t *brief = json_object_get(node, "summary");
    tally->nodes++;
    if (strcmp(state, good_state) != 0) {
        summary_add_problem(&tally->summary, VERDICT_DEGRADED, (int64_t)number_at(node, "since"),
                            "%s is %s%s%s", name, state, *problem ? ": " : "", problem);
        return;
    }
    tally->present++;
    if (brief)
        tally_brief(tally, name, brief);
}

/* One node that fails only degrades the farm, unless it has most of the traffic. Failures too few
 * to make any node fail do not make the farm fail. */
static farm_tally tally_farm(const json_t *nodes, const char *good_state) {
    farm_tally tally = {0};
    for (size_t i = 0; i < json_array_size(nodes); i++)
        if (!json_is_true(json_object_get(json_array_get(nodes, i), "left")))
            tally_node(&tally, json_array_get(nodes, i), good_state);
    node_summary *farm = &tally.summary;
    bool is_failing =
        farm->requests_per_s > 0
            ? tally.failing > 0 && farm->failed_per_s >= farm->requests_per_s * FAILING_SHARE
            : tally.failing * 2 > tally.serving;
    farm->verdict =
        is_failing || tally.present == 0 ? VERDICT_FAILING : MIN(farm->verdict, VERDICT_DEGRADED);
    return tally;
}

node_summary summary_of_farm(const json_t *nodes, const char *good_state) {
    return tally_farm(nodes, good_state).summary;
}

json_t *summary_of_farm_report(const json_t *nodes, const char *good_state) {
    farm_tally tally = tally_farm(nodes, good_state);
    json_t *report = json_pack("{s:I, s:I, s:I}", "nodes", (json_int_t)tally.nodes, "present",
                               (json_int_t)tally.present, "reporting", (json_int_t)tally.reporting);
    summary_report(&tally.summary, report);
    report_traffic(&tally.summary, report);
    return report;
}
