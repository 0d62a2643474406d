#include "cli/drill/drill.h"

#include "base/system/thread.h"
#include "cli/drill/clients.h"
#include "cli/terminal/interrupt.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdatomic.h>

enum { SECOND_US = 1000 * 1000 };

/* Twelfths of the duration. */
enum { SHARE_BEFORE = 3, SHARE_DURING = 5, SHARE_AFTER = 4, SHARES = 12 };

typedef struct ticker {
    drill *run;
    pthread_t thread;
    atomic_bool is_stopping;
} ticker;

static double seconds_now(const drill *run) {
    return (double)timeline_now_us(&run->record) / SECOND_US;
}

void drill_note(drill *run, const char *format, ...) {
    char text[sizeof run->record.events[0].text];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    timeline_add_event(&run->record, text);
    fprintf(run->plan.progress, "%5.1fs  >> %s\n", seconds_now(run), text);
}

uint64_t drill_fault_due_ms(const drill *run) {
    return (run->record.zero_us + run->record.fault_start_us) / 1000 +
           run->plan.duration_ms * SHARE_DURING / SHARES;
}

/* Shows the requests after the first `*shown`. */
static void show_progress(drill *run, size_t *shown) {
    pthread_mutex_lock(&run->record.lock);
    request_samples all = timeline_requests(&run->record);
    request_stats counts =
        summary_requests((request_samples){all.items + *shown, all.count - *shown}, &(excuse){0});
    pthread_mutex_unlock(&run->record.lock);
    *shown = all.count;

    fprintf(run->plan.progress,
            "%5.1fs  %4" PRIu64 " requests  %3" PRIu64 " failed  %4" PRIu64 " of %-4" PRIu64
            " resumed  p50 %6.1f ms  p99 %6.1f ms\n",
            seconds_now(run), counts.requests, counts.failed, counts.resumed, counts.reconnects,
            milliseconds(counts.p50_us), milliseconds(counts.p99_us));
}

static void *tick(void *context) {
    ticker *self = context;
    size_t shown = 0;
    uint64_t due_us = SECOND_US;
    while (interrupt_sleep(INTERRUPT_POLL_MS / 2) && !self->is_stopping) {
        if (timeline_now_us(&self->run->record) >= due_us) {
            show_progress(self->run, &shown);
            due_us += SECOND_US;
        }
    }
    return NULL;
}

static bool pass_through_phases(drill *run, fault *why) {
    if (!interrupt_sleep(run->plan.duration_ms * SHARE_BEFORE / SHARES))
        return false;
    run->record.fault_start_us = timeline_now_us(&run->record);
    if (!run->plan.fault->inject(run, why) || !testbed_await_whole(&run->bed, why))
        return false;
    run->record.fault_end_us = timeline_now_us(&run->record);
    drill_note(run, "the farm is whole");
    return interrupt_sleep(run->plan.duration_ms * SHARE_AFTER / SHARES) &&
           testbed_check(&run->bed, why);
}

static bool run_under_load(drill *run, fault *why) {
    drill_clients_plan load = {&run->bed, run->plan.clients, run->plan.connections_per_second};
    drill_clients *clients = drill_clients_create(&load, why);
    if (!clients)
        return false;
    timeline_start(&run->record);
    drill_clients_start(clients, &run->record);
    ticker progress = {.run = run};
    progress.thread = thread_start("drill-progress", tick, &progress);

    bool completed = pass_through_phases(run, why);

    drill_clients_stop(clients);
    run->record.end_us = timeline_now_us(&run->record);
    progress.is_stopping = true;
    pthread_join(progress.thread, NULL);
    return completed;
}

bool drill_perform(drill *run, fault *why) {
    const drill_plan *plan = &run->plan;
    if (plan->fault->is_possible && !plan->fault->is_possible(why))
        return false;
    fprintf(plan->progress, "Drill %s: 3 proxies%s, 2 repositories and a balancer, %s.\n",
            plan->fault->word.name, plan->proxies_alone ? " that share nothing" : "",
            plan->fault->needs_private_network ? "on a private network" : "on loopback");

    interrupt_hold();
    run->started_at = time(NULL);
    testbed_plan farm = {.is_private = plan->fault->needs_private_network,
                         .proxies_alone = plan->proxies_alone,
                         .has_http3 = plan->fault->uses_http3,
                         .waits = plan->waits,
                         .uses_tickets = plan->sessions == DRILL_SESSIONS_TICKETS};
    bool completed = testbed_open(&run->bed, &farm, why);
    if (completed) {
        fprintf(plan->progress, "A proxy's status page: http://%s/\n",
                address_format(&run->bed.status_page).text);
        completed = run_under_load(run, why);
    }
    if (interrupt_is_pending())
        completed = fault_set(why, "interrupted; the farm is stopped and its files are removed");

    fault unsaved;
    if (plan->log_folder && !testbed_save_logs(&run->bed, plan->log_folder, &unsaved) && completed)
        completed = fault_set(why, "%s", unsaved.text);
    testbed_close(&run->bed);
    if (completed)
        drill_summarize(&run->record, &plan->objectives, &run->summary);
    return completed;
}
