#include "base/core/version.h"
#include "cli/drill/chart.h"
#include "cli/drill/report.h"

#include <inttypes.h>
#include <time.h>

static const char page_style[] =
    ":root{color-scheme:light dark;--page:#f4f5f7;--card:#fff;--ink:#1b2330;--soft:#5d6878;"
    "--line:#e1e4ea;--good:#1a8a6a;--plain:#b5c0cf;--warn:#e59a12;--bad:#cf3535;"
    "--accent:#2f6bd8;--second:#9a55c9;--fault:#fdf0e6}"
    "@media(prefers-color-scheme:dark){:root{--page:#12161c;--card:#1b212a;--ink:#e8ecf2;"
    "--soft:#9aa6b6;--line:#2e3744;--good:#35b58f;--plain:#59667a;--warn:#f0ad35;--bad:#f06464;"
    "--accent:#6a9cf5;--second:#c08be6;--fault:#2f2723}}"
    "body{margin:0;background:var(--page);color:var(--ink);font:15px/1.45 system-ui,sans-serif}"
    "main{max-width:1060px;margin:auto;padding:24px 16px;display:grid;gap:14px;"
    "grid-template-columns:minmax(0,1fr)}"
    "h1{margin:0;font-size:26px}h2{margin:0 0 8px;font-size:15px}p{margin:4px 0 0}"
    "p,footer,small,th,time{color:var(--soft)}footer,small{font-size:13px}"
    ".badge{margin-left:8px;padding:3px 12px;border-radius:20px;font-size:14px;vertical-align:4px;"
    "color:var(--card);background:var(--good)}.badge.unmet{background:var(--bad);color:var(--card)}"
    "section{background:var(--card);border:1px solid var(--line);border-radius:10px;"
    "padding:14px 18px;overflow-x:auto}"
    ".row{display:grid;gap:14px;grid-template-columns:repeat(auto-fit,minmax(min(100%,400px),1fr))}"
    ".row.figures{grid-template-columns:repeat(auto-fit,minmax(210px,1fr))}"
    ".figures h2{margin:0;color:var(--soft);font-weight:400}.figures "
    "b{display:block;font-size:26px}"
    ".met{color:var(--good)}.unmet{color:var(--bad)}"
    "table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}"
    "th,td{padding:5px 0 5px 12px;text-align:right;white-space:nowrap;"
    "border-top:1px solid var(--line)}th{font-weight:400;border:0}"
    "th:first-child,td:first-child{text-align:left;padding-left:0;white-space:normal;min-width:9em}"
    "ol{margin:0;padding-left:30px}li{padding:2px 0 2px "
    "56px;text-indent:-56px}li::marker{font-weight:600}"
    "time{display:inline-block;width:56px;text-indent:0}";

static void write_text(buffer *out, const char *text) {
    for (; *text; text++) {
        if (strchr("<>&'\"", *text))
            buffer_printf(out, "&#%d;", *text);
        else
            buffer_append(out, span_make(text, 1));
    }
}

static void write_header(buffer *out, const drill *run) {
    const drill_plan *plan = &run->plan;
    const char *outcome = run->summary.passed ? "Passed" : "Failed";
    buffer_printf(out,
                  "<!doctype html>\n<html lang='en'><head><meta charset='utf-8'>\n"
                  "<meta name='viewport' content='width=device-width,initial-scale=1'>\n"
                  "<title>tlsfarm drill %s: %s</title>\n<style>%s\n%s</style></head>\n"
                  "<body><main>\n<header><h1>Drill: %s <span class='badge%s'>%s</span></h1>\n",
                  plan->fault->word.name, outcome, page_style, chart_style, plan->fault->word.name,
                  run->summary.passed ? "" : " unmet", outcome);
    buffer_printf(out, "<p>%s %" PRIu64 " clients go through a balancer to proxies that %s.</p>",
                  plan->fault->word.help, plan->clients,
                  plan->proxies_alone ? "<b>share nothing</b>" : "share their sessions");
    buffer_append(out, SPAN("</header>\n"));
}

/* Leaves the small print open. */
static void begin_figure(buffer *out, const char *title, const char *value, bool is_bad) {
    buffer_printf(out, "<section><h2>%s</h2><b%s>%s</b><small>", title,
                  is_bad ? " class='unmet'" : "", value);
}

static void write_figures(buffer *out, const drill *run) {
    const drill_summary *summary = &run->summary;
    const request_stats *whole = &summary->whole;
    const verdict *resumed = &summary->verdicts[0], *failed = &summary->verdicts[1];
    buffer_append(out, SPAN("<div class='row figures'>\n"));

    begin_figure(out, "Reconnects that resumed", resumed->actual_text, !resumed->met);
    buffer_printf(out, "%" PRIu64 " of %" PRIu64 "</small></section>\n", whole->resumed,
                  whole->reconnects);

    report_text count;
    snprintf(count.text, sizeof count.text, "%" PRIu64, whole->failed);
    begin_figure(out, "Failed requests", count.text, !failed->met);
    buffer_printf(out, "of %" PRIu64, whole->requests);
    if (whole->excused > 0)
        buffer_printf(out, "; %" PRIu64 " %s", whole->excused, run->record.excused.reason);
    buffer_append(out, SPAN("</small></section>\n"));

    begin_figure(out, "Time to recover", report_recovery(summary).text, !summary->recovered);
    buffer_printf(out, "%s</small></section>\n",
                  summary->recovery_us == 0 ? "clients noticed nothing"
                                            : "until the last failed, slow or unresumed request");

    begin_figure(out, "p99 during the fault",
                 report_duration(summary->phases[PHASE_DURING].p99_us).text, false);
    buffer_printf(out, "%s before it</small></section>\n</div>\n",
                  report_duration(summary->phases[PHASE_BEFORE].p99_us).text);
}

static void write_events(buffer *out, const timeline *record) {
    buffer_append(out, SPAN("<section><h2>Events</h2><ol>\n"));
    for (size_t i = 0; i < record->event_count; i++) {
        buffer_printf(out, "<li><time>%.1f s</time>", milliseconds(record->events[i].at_us) / 1000);
        write_text(out, record->events[i].text);
        buffer_append(out, SPAN("</li>\n"));
    }
    buffer_append(out, SPAN("</ol></section>\n"));
}

static void write_verdicts(buffer *out, const drill_summary *summary) {
    buffer_append(out, SPAN("<section><h2>Objectives</h2><table>\n"
                            "<tr><th><th>Wanted<th>Got<th>Result\n"));
    for (size_t i = 0; i < summary->verdict_count; i++) {
        const verdict *at = &summary->verdicts[i];
        buffer_printf(out, "<tr><td>%s<td>%s<td>%s<td class='%s'>%s\n", at->title, at->limit_text,
                      at->actual_text, at->met ? "met" : "unmet", at->met ? "met" : "missed");
    }
    buffer_append(out, SPAN("</table></section>\n"));
}

static void write_row(buffer *out, const char *name, const char *suffix,
                      const request_stats *counts) {
    buffer_printf(out,
                  "<tr><td>%s%s<td>%" PRIu64 "<td>%" PRIu64 "<td>%" PRIu64 " of %" PRIu64
                  "<td>%s<td>%s<td>%s\n",
                  name, suffix, counts->requests, counts->failed, counts->resumed,
                  counts->reconnects, report_duration(counts->p50_us).text,
                  report_duration(counts->p99_us).text, report_duration(counts->max_us).text);
}

static void write_breakdown(buffer *out, const drill_summary *summary) {
    buffer_append(out, SPAN("<section><h2>By phase and by client</h2><table>\n<tr><th><th>Requests"
                            "<th>Failed<th>Resumed<th>Median<th>p99<th>Slowest\n"));
    for (drill_phase phase = 0; phase < PHASE_COUNT; phase++)
        write_row(out, drill_phase_name(phase), " the fault", &summary->phases[phase]);
    for (mechanism kind = 0; kind < MECHANISM_COUNT; kind++)
        write_row(out, drill_client_name(kind), "", &summary->mechanisms[kind]);
    buffer_append(out, SPAN("</table></section>\n"));
}

static void write_causes(buffer *out, const timeline *record) {
    if (record->cause_count == 0)
        return;
    buffer_append(out, SPAN("<section><h2>Why requests failed</h2><table>\n"));
    for (size_t i = 0; i < record->cause_count; i++) {
        buffer_append(out, SPAN("<tr><td>"));
        write_text(out, record->causes[i].text);
        buffer_printf(out, "<td>%" PRIu64 "\n", record->causes[i].count);
    }
    buffer_append(out, SPAN("</table></section>\n"));
}

static void write_misses(buffer *out, const drill_summary *summary) {
    if (summary->miss_count == 0)
        return;
    buffer_append(out, SPAN("<section><h2>The first reconnects that did not resume</h2>\n"));
    for (size_t i = 0; i < summary->miss_count; i++)
        buffer_printf(out, "<div>%s</div>\n", report_miss(&summary->misses[i]).text);
    buffer_append(out, SPAN("</section>\n"));
}

static void write_footer(buffer *out, const drill *run) {
    char date[32];
    strftime(date, sizeof date, "%Y-%m-%d %H:%M UTC", gmtime_r(&run->started_at, &(struct tm){0}));
    buffer_printf(out,
                  "<footer>tlsfarm %s, %s, sessions in %s mode. The shaded stretch runs from the "
                  "fault until the farm was whole.</footer>\n</main></body></html>\n",
                  TLSFARM_VERSION, date,
                  run->plan.sessions == DRILL_SESSIONS_TICKETS ? "tickets" : "cache");
}

void report_write_page(buffer *out, const drill *run) {
    write_header(out, run);
    write_figures(out, run);
    buffer_append(out, SPAN("<section>"));
    chart_write(out, run);
    buffer_append(out, SPAN("</section>\n<div class='row'>\n"));
    write_events(out, &run->record);
    write_verdicts(out, &run->summary);
    buffer_append(out, SPAN("</div>\n"));
    write_breakdown(out, &run->summary);
    write_causes(out, &run->record);
    write_misses(out, &run->summary);
    write_footer(out, run);
}
