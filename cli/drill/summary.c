#include "cli/drill/summary.h"

#include "base/core/memory.h"

#include <math.h>

enum { LEAST_SLOW_US = 100 * 1000, SLOW_FACTOR = 2 };

const char *drill_phase_name(drill_phase phase) {
    static const char *const names[] = {"before", "during", "after"};
    return names[phase];
}

const char *drill_client_name(mechanism resume_by) {
    static const char *const names[] = {"TLS 1.2, session IDs only", "TLS 1.2", "TLS 1.3"};
    return names[resume_by];
}

static int compare_durations(const void *a, const void *b) {
    uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;
    return (first > second) - (first < second);
}

/* By nearest rank. */
static uint64_t percentile(const uint64_t *sorted, size_t count, size_t percent) {
    return count > 0 ? sorted[(count * percent + 99) / 100 - 1] : 0;
}

static bool is_excused(const request_sample *sample, const excuse *excused) {
    return excused->reason && sample->start_us <= excused->to_us &&
           sample->end_us >= excused->from_us &&
           !(excused->only_uncacheable && sample->is_cacheable) &&
           !(excused->needs_notice && sample->timed_out);
}

static void count(request_stats *counts, const request_sample *sample, const excuse *excused) {
    counts->requests++;
    counts->reconnects += sample->is_reconnect;
    counts->resumed += sample->resumed;
    if (sample->failed) {
        counts->failed++;
        counts->excused += is_excused(sample, excused);
        return;
    }
    counts->served_resumed += sample->resumed;
    counts->served_not_resumed += sample->is_reconnect && !sample->resumed;
    counts->served_new += !sample->is_reconnect;
    if (node_is_proxy(sample->served_by))
        counts->served_by[sample->served_by - NODE_PROXY_1]++;
}

request_stats summary_requests(request_samples samples, const excuse *excused) {
    request_stats counts = {0};
    uint64_t *durations_us = memory_zeroed(samples.count + 1, sizeof *durations_us);
    size_t served = 0;
    for (size_t i = 0; i < samples.count; i++) {
        const request_sample *sample = &samples.items[i];
        count(&counts, sample, excused);
        if (!sample->failed)
            durations_us[served++] = sample->end_us - sample->start_us;
    }
    qsort(durations_us, served, sizeof *durations_us, compare_durations);
    counts.p50_us = percentile(durations_us, served, 50);
    counts.p99_us = percentile(durations_us, served, 99);
    counts.max_us = percentile(durations_us, served, 100);
    free(durations_us);
    return counts;
}

double summary_resumed_percent(const request_stats *counts) {
    uint64_t hundredths = counts->reconnects ? counts->resumed * 10000 / counts->reconnects : 10000;
    return (double)hundredths / 100;
}

typedef size_t group_function(const request_sample *, const timeline *, const drill_summary *);

static size_t phase_of(const request_sample *sample, const timeline *record,
                       const drill_summary *summary) {
    (void)summary;
    if (sample->end_us < record->fault_start_us)
        return PHASE_BEFORE;
    return sample->start_us > record->fault_end_us ? PHASE_AFTER : PHASE_DURING;
}

static size_t mechanism_of(const request_sample *sample, const timeline *record,
                           const drill_summary *summary) {
    (void)record, (void)summary;
    return sample->resume_by;
}

static size_t slot_of(const request_sample *sample, const timeline *record,
                      const drill_summary *summary) {
    (void)record;
    return MIN(sample->end_us / summary->slot_us, summary->slot_count - 1);
}

static void summary_groups(const timeline *record, const drill_summary *summary,
                           group_function *group_of, request_stats *groups, size_t group_count) {
    request_samples all = timeline_requests(record);
    request_sample *chosen = memory_zeroed(all.count + 1, sizeof *chosen);
    for (size_t group = 0; group < group_count; group++) {
        size_t size = 0;
        for (size_t i = 0; i < all.count; i++)
            if (group_of(&all.items[i], record, summary) == group)
                chosen[size++] = all.items[i];
        groups[group] = summary_requests((request_samples){chosen, size}, &record->excused);
    }
    free(chosen);
}

static void choose_slots(uint64_t length_us, drill_summary *summary) {
    summary->slot_us = 250 * 1000;
    while (length_us / summary->slot_us >= SUMMARY_SLOTS_MAX)
        summary->slot_us *= 2;
    summary->slot_count = MAX(1, (length_us + summary->slot_us / 2) / summary->slot_us);
}

static void measure_recovery(const timeline *record, drill_summary *summary) {
    summary->slow_us = MAX(LEAST_SLOW_US, SLOW_FACTOR * summary->phases[PHASE_BEFORE].p99_us);
    request_samples all = timeline_requests(record);
    uint64_t last_end_us = record->fault_start_us;
    uint64_t last_stretch_us = record->end_us - (record->end_us - record->fault_end_us) / 4;
    summary->recovered = true;

    for (const request_sample *sample = all.items; sample < all.items + all.count; sample++) {
        bool was_slow = phase_of(sample, record, summary) == PHASE_DURING &&
                        sample->end_us - sample->start_us > summary->slow_us;
        if (sample->failed || was_slow || (sample->is_reconnect && !sample->resumed)) {
            last_end_us = MAX(last_end_us, sample->end_us);
            summary->recovered &= sample->start_us < last_stretch_us;
        }
    }
    summary->recovery_us = last_end_us - record->fault_start_us;
}

static void collect_misses(request_samples all, drill_summary *summary) {
    for (size_t i = 0; i < all.count && summary->miss_count < COUNT_OF(summary->misses); i++)
        if (all.items[i].is_reconnect && !all.items[i].resumed)
            summary->misses[summary->miss_count++] = all.items[i];
}

static verdict *add_verdict(drill_summary *summary, verdict judged, const char *unit) {
    bool is_floor = *unit == '%';
    int decimals = is_floor && judged.actual < 100 ? 2 : 0;
    snprintf(judged.limit_text, sizeof judged.limit_text, "at %s %.10g%s",
             is_floor ? "least" : "most", judged.limit, unit);
    snprintf(judged.actual_text, sizeof judged.actual_text, "%.*f%s", decimals,
             is_floor ? judged.actual : ceil(judged.actual), unit); /* a miss must read as one */
    judged.met = is_floor ? judged.actual >= judged.limit : judged.actual <= judged.limit;
    summary->verdicts[summary->verdict_count] = judged;
    return &summary->verdicts[summary->verdict_count++];
}

static void overrule(verdict *judged, const char *actual_text) {
    judged->met = false;
    snprintf(judged->actual_text, sizeof judged->actual_text, "%s", actual_text);
}

static void judge(const drill_objectives *objectives, drill_summary *summary) {
    const request_stats *whole = &summary->whole;
    verdict *resumed = add_verdict(summary,
                                   (verdict){"min-resumed", "Reconnects that resumed",
                                             objectives->least_resumed_percent,
                                             .actual = summary_resumed_percent(whole)},
                                   "%");
    if (whole->reconnects == summary->phases[PHASE_BEFORE].reconnects)
        overrule(resumed, "none tried");

    add_verdict(summary,
                (verdict){"max-failed", "Avoidable failed requests",
                          (double)objectives->most_failed,
                          .actual = (double)(whole->failed - whole->excused)},
                "");
    if (objectives->most_recovery_ms > 0) {
        verdict *recovery = add_verdict(summary,
                                        (verdict){"max-recovery", "Time to recover",
                                                  (double)objectives->most_recovery_ms,
                                                  .actual = milliseconds(summary->recovery_us)},
                                        " ms");
        if (!summary->recovered)
            overrule(recovery, "not recovered");
    }
    if (objectives->most_p99_ms > 0)
        add_verdict(summary,
                    (verdict){"max-p99", "p99 latency during the fault",
                              (double)objectives->most_p99_ms,
                              .actual = milliseconds(summary->phases[PHASE_DURING].p99_us)},
                    " ms");

    summary->passed = true;
    for (size_t i = 0; i < summary->verdict_count; i++)
        summary->passed &= summary->verdicts[i].met;
}

void drill_summarize(const timeline *record, const drill_objectives *objectives,
                     drill_summary *summary) {
    *summary =
        (drill_summary){.whole = summary_requests(timeline_requests(record), &record->excused)};
    choose_slots(record->end_us, summary);
    summary_groups(record, summary, phase_of, summary->phases, PHASE_COUNT);
    summary_groups(record, summary, mechanism_of, summary->mechanisms, MECHANISM_COUNT);
    summary_groups(record, summary, slot_of, summary->slots, summary->slot_count);
    measure_recovery(record, summary);
    collect_misses(timeline_requests(record), summary);
    judge(objectives, summary);
}
