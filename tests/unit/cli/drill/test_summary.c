#include "base/core/memory.h"
#include "cli/drill/report.h"
#include "cli/drill/scenarios.h"
#include "tests/unit/unit.h"

enum { MS = 1000 };

/* Ten seconds of resumed requests that take 2 ms, with a fault from 3 s to 6 s. */
static drill *calm_drill(void) {
    drill *run = NEW(drill);
    run->plan = (drill_plan){scenarios_at(0), .objectives.least_resumed_percent = 100};
    timeline_start(&run->record);
    for (uint64_t at_ms = 5; at_ms < 10000; at_ms += 10)
        timeline_add_request(&run->record,
                             &(request_sample){at_ms * MS, (at_ms + 2) * MS, MECHANISM_TLS13,
                                               NODE_PROXY_1, .is_reconnect = true, .resumed = true},
                             "");
    run->record.fault_start_us = 3000 * MS;
    run->record.fault_end_us = 6000 * MS;
    run->record.end_us = 10000 * MS;
    return run;
}

static void add(drill *run, uint64_t start_ms, uint64_t end_ms, request_sample sample) {
    sample.start_us = start_ms * MS;
    sample.end_us = end_ms * MS;
    timeline_add_request(&run->record, &sample, "<script>&");
}

static bool passes(drill *run) {
    drill_summarize(&run->record, &run->plan.objectives, &run->summary);
    return run->summary.passed;
}

static void discard(drill *run) {
    timeline_free(&run->record);
    free(run);
}

TEST(test_calm_drill_passes_and_counts_each_request_once) {
    drill *run = calm_drill();
    CU_ASSERT(passes(run));
    const drill_summary *summary = &run->summary;
    CU_ASSERT(summary->recovered && summary->recovery_us == 0);
    CU_ASSERT(summary->phases[PHASE_BEFORE].requests == 300);
    CU_ASSERT(summary->phases[PHASE_DURING].requests == 300);
    CU_ASSERT(summary->phases[PHASE_AFTER].requests == 400);
    uint64_t in_slots = 0;
    for (size_t i = 0; i < summary->slot_count; i++)
        in_slots += summary->slots[i].requests;
    CU_ASSERT(in_slots == 1000 && summary->whole.p99_us == 2 * MS);
    discard(run);
}

TEST(test_one_missed_resumption_is_never_rounded_away) {
    CU_ASSERT(summary_resumed_percent(&(request_stats){.reconnects = 1000000, .resumed = 999999}) <
              100);
    drill *run = calm_drill();
    add(run, 4000, 4005, (request_sample){.is_reconnect = true});
    CU_ASSERT(!passes(run));
    CU_ASSERT(run->summary.recovery_us == 1005 * MS);
    run->plan.objectives.least_resumed_percent = 99.9;
    CU_ASSERT(passes(run));
    discard(run);
}

TEST(test_client_that_was_never_told_of_the_kill_is_not_excused_under_http3) {
    drill *run = calm_drill();
    run->record.excused = (excuse){3000 * MS, 3001 * MS, .reason = "open", .needs_notice = true};
    add(run, 2999, 3300, (request_sample){.failed = true});
    CU_ASSERT(passes(run));
    add(run, 2999, 9000, (request_sample){.failed = true, .timed_out = true});
    CU_ASSERT(!passes(run) && run->summary.whole.excused == 1);
    discard(run);
}

TEST(test_only_requests_in_flight_at_the_kill_are_excused) {
    drill *run = calm_drill();
    run->record.excused = (excuse){3000 * MS, 3001 * MS, .reason = "in flight"};
    add(run, 2999, 3002, (request_sample){.failed = true});
    CU_ASSERT(passes(run) && run->summary.whole.excused == 1);
    add(run, 3002, 3003, (request_sample){.failed = true});
    CU_ASSERT(!passes(run) && run->summary.whole.excused == 1);
    run->plan.objectives.most_failed = 1;
    CU_ASSERT(passes(run));
    discard(run);
}

TEST(test_dead_origin_excuses_no_cached_request) {
    drill *run = calm_drill();
    run->record.excused = (excuse){3000 * MS, 6000 * MS, true, .reason = "uncached"};
    add(run, 4000, 4001, (request_sample){.failed = true});
    CU_ASSERT(passes(run));
    add(run, 4000, 4001, (request_sample){.failed = true, .is_cacheable = true});
    CU_ASSERT(!passes(run));
    discard(run);
}

TEST(test_slow_requests_count_against_recovery_and_latency) {
    drill *run = calm_drill();
    for (int i = 0; i < 10; i++)
        add(run, 3000, 5000, (request_sample){0});
    CU_ASSERT(passes(run) && run->summary.recovery_us == 2000 * MS);
    run->plan.objectives.most_recovery_ms = 1999;
    CU_ASSERT(!passes(run));
    run->plan.objectives = (drill_objectives){.most_recovery_ms = 2000, .most_p99_ms = 2000};
    CU_ASSERT(passes(run));
    run->plan.objectives.most_p99_ms = 1999;
    CU_ASSERT(!passes(run));
    discard(run);
}

TEST(test_trouble_at_the_end_is_no_recovery) {
    drill *run = calm_drill();
    run->plan.objectives = (drill_objectives){.most_recovery_ms = 60000};
    add(run, 9900, 9902, (request_sample){.is_reconnect = true});
    CU_ASSERT(!passes(run) && !run->summary.recovered);
    discard(run);
}

TEST(test_drill_with_no_reconnect_since_the_fault_proves_nothing) {
    drill *run = calm_drill();
    buffer_free(&run->record.samples);
    add(run, 100, 102, (request_sample){.is_reconnect = true, .resumed = true});
    CU_ASSERT(!passes(run));
    discard(run);
}

TEST(test_causes_stay_text_in_the_page) {
    drill *run = calm_drill();
    add(run, 4000, 4001, (request_sample){.failed = true});
    CU_ASSERT(!passes(run));
    buffer page = {0};
    report_write_page(&page, run);
    CHECK_CONTAINS(buffer_text(&page), "&#60;script&#62;&#38;");
    CU_ASSERT(!strstr(buffer_text(&page), "<script") && !strstr(buffer_text(&page), "nan"));
    buffer_free(&page);
    discard(run);
}

TEST(test_verdict_reads_as_it_was_judged) {
    drill *run = calm_drill();
    run->plan.objectives = (drill_objectives){.most_recovery_ms = 3600000, .most_p99_ms = 250};
    request_sample slow = {.start_us = 3000 * MS, .end_us = 3250 * MS + 1};
    for (int i = 0; i < 100; i++)
        timeline_add_request(&run->record, &slow, "");
    CU_ASSERT(!passes(run));
    CU_ASSERT_STRING_EQUAL(run->summary.verdicts[2].limit_text, "at most 3600000 ms");
    CU_ASSERT_STRING_EQUAL(run->summary.verdicts[3].actual_text, "251 ms");
    discard(run);
}
