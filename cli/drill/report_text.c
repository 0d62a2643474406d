#include "cli/drill/report.h"
#include "cli/terminal/output.h"

#include <inttypes.h>

report_text report_duration(uint64_t duration_us) {
    report_text result;
    double duration_ms = milliseconds(duration_us);
    if (duration_ms >= 1000)
        snprintf(result.text, sizeof result.text, "%.2f s", duration_ms / 1000);
    else
        snprintf(result.text, sizeof result.text, "%.*f ms", duration_us >= 50 && duration_ms < 100,
                 duration_ms);
    return result;
}

report_text report_recovery(const drill_summary *summary) {
    return summary->recovered ? report_duration(summary->recovery_us)
                              : (report_text){"not recovered"};
}

static const char *name_if_known(node_id id) {
    return id < NODE_COUNT ? node_name(id) : "a proxy";
}

report_text report_miss(const request_sample *miss) {
    report_text result;
    snprintf(result.text, sizeof result.text,
             "at %.2f s, %s did not resume what %s gave %.20s before (%s)",
             milliseconds(miss->start_us) / 1000, name_if_known(miss->served_by),
             name_if_known(miss->issued_by), report_duration(miss->start_us - miss->issued_us).text,
             mechanism_names[miss->resume_by]);
    return result;
}

static void add_phase(output_table *table, const char *name, const request_stats *counts) {
    output_table_cell(table, "%s", name);
    output_table_cell(table, "%" PRIu64, counts->requests);
    output_table_cell(table, "%" PRIu64, counts->failed);
    output_table_cell(table, "%" PRIu64 " of %" PRIu64, counts->resumed, counts->reconnects);
    output_table_cell(table, "%s", report_duration(counts->p50_us).text);
    output_table_cell(table, "%s", report_duration(counts->p99_us).text);
    output_table_cell(table, "%s", report_duration(counts->max_us).text);
}

static void print_phases(const drill_summary *summary) {
    output_table table = {.columns = 7};
    output_table_heading(&table, "PHASE\tREQUESTS\tFAILED\tRESUMED\tP50\tP99\tMAX");
    for (drill_phase phase = 0; phase < PHASE_COUNT; phase++)
        add_phase(&table, drill_phase_name(phase), &summary->phases[phase]);
    add_phase(&table, "all", &summary->whole);
    output_table_print(&table, "");
}

static void print_failures(const drill *run) {
    const request_stats *whole = &run->summary.whole;
    printf("Failed requests: %" PRIu64, whole->failed);
    if (whole->excused > 0)
        printf(", of which %" PRIu64 " %s", whole->excused, run->record.excused.reason);
    putchar('\n');
    for (size_t i = 0; i < run->record.cause_count; i++)
        printf("  %" PRIu64 " x %s\n", run->record.causes[i].count, run->record.causes[i].text);
}

static void print_misses(const drill_summary *summary) {
    uint64_t missed = summary->whole.reconnects - summary->whole.resumed;
    printf("Reconnects that did not resume: %" PRIu64 "%s\n", missed,
           missed > summary->miss_count ? "; the first few:" : "");
    for (size_t i = 0; i < summary->miss_count; i++)
        printf("  %s\n", report_miss(&summary->misses[i]).text);
}

static void print_verdicts(const drill_summary *summary) {
    output_table table = {.columns = 4};
    output_table_heading(&table, "OBJECTIVE\tWANTED\tGOT\tRESULT");
    for (const verdict *at = summary->verdicts; at < summary->verdicts + summary->verdict_count;
         at++) {
        output_table_cell(&table, "%s", at->title);
        output_table_cell(&table, "%s", at->limit_text);
        output_table_cell(&table, "%s", at->actual_text);
        output_table_cell(&table, "%s", at->met ? "met" : "MISSED");
    }
    output_table_print(&table, "");
}

void report_print_text(const drill *run) {
    putchar('\n');
    print_phases(&run->summary);
    putchar('\n');
    print_failures(run);
    print_misses(&run->summary);
    printf("Time to recover: %s%s\n\n", report_recovery(&run->summary).text,
           run->summary.recovery_us == 0 ? " (clients noticed nothing)" : "");
    print_verdicts(&run->summary);
    printf("\n%s: %s\n", run->plan.fault->word.name, run->summary.passed ? "PASSED" : "FAILED");
}
