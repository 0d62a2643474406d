#include "base/core/memory.h"
#include "base/system/file.h"
#include "cli/commands/declarations.h"
#include "cli/drill/report.h"
#include "cli/drill/scenarios.h"
#include "cli/terminal/output.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

enum { MINUTE_MS = 60 * 1000 };

typedef struct drill_settings {
    drill_plan plan;
    const char *report_path;
    bool lists, prints_json;
} drill_settings;

static const char *const session_modes[] = {"cache", "tickets", NULL};

#define AT(field) offsetof(drill_settings, field)
static const flag flags[] = {
    {"list", FLAG_SWITCH, AT(lists), .help = "Name the scenarios, one a line."},
    {"json", FLAG_SWITCH, AT(prints_json),
     .help = "Print the result as JSON. Progress then goes to stderr."},
    {"report", FLAG_FILE, AT(report_path), "FILE",
     .help = "Also write the result as one HTML page, with a timeline."},
    {"no-sharing", FLAG_SWITCH, AT(plan.proxies_alone),
     .help = "Run the same drill on proxies that share no sessions, to compare."},
    {"duration", FLAG_DURATION, AT(plan.duration_ms), "DURATION",
     "How long to keep up the load, not counting waits for the farm.", .fallback = "12s",
     .least = 1000, .most = 10 * MINUTE_MS},
    {"clients", FLAG_NUMBER, AT(plan.clients), "N", "How many clients.", .fallback = "24",
     .least = 1, .most = 256},
    {"rate", FLAG_NUMBER, AT(plan.connections_per_second), "N",
     "Connections a second, of all clients together.", .fallback = "200", .least = 1, .most = 2000},
    {"sessions", FLAG_CHOICE, AT(plan.sessions), "MODE", "The proxies' sessions.mode.",
     .fallback = "cache", .choices = session_modes},
    {"ack-wait", FLAG_DURATION, AT(plan.waits.ack_ms), "DURATION",
     "The nodes' farm.ack_wait, in place of its default.", .least = 1, .most = 10000},
    {"lookup-wait", FLAG_DURATION, AT(plan.waits.lookup_ms), "DURATION",
     "The same for farm.lookup_wait. Raise both on a machine so busy that nodes wait longer than "
     "these for a CPU.",
     .least = 1, .most = 10000},
    {"loss", FLAG_PERCENT, AT(plan.loss_percent), "PERCENT",
     "The share of datagrams that packet-loss drops.", .fallback = "10"},
    {"min-resumed", FLAG_PERCENT, AT(plan.objectives.least_resumed_percent), "PERCENT",
     "Objective: the share of reconnects that must resume.", .fallback = "100"},
    {"max-failed", FLAG_NUMBER, AT(plan.objectives.most_failed), "N",
     "Objective: how many requests may fail, beyond those that the fault leaves no way to serve.",
     .fallback = "0"},
    {"max-recovery", FLAG_DURATION, AT(plan.objectives.most_recovery_ms), "DURATION",
     "Objective: the longest time to recover.", .least = 1, .most = 60 * MINUTE_MS},
    {"max-p99", FLAG_DURATION, AT(plan.objectives.most_p99_ms), "DURATION",
     "Objective: the highest 99th percentile of latency during the fault.", .least = 1,
     .most = MINUTE_MS},
    {"logs", FLAG_FILE, AT(plan.log_folder), "FOLDER",
     .help = "Keep each node's config, log and metrics in this folder."},
};

static const command_word *scenario_word(size_t index) {
    return scenarios_at(index) ? &scenarios_at(index)->word : NULL;
}

static exit_status list_scenarios(void) {
    output_table table = {.columns = 2};
    for (size_t i = 0; scenario_word(i); i++) {
        output_table_cell(&table, "%s", scenario_word(i)->name);
        output_table_cell(&table, "%s", scenario_word(i)->help);
    }
    output_table_print(&table, "");
    return EXIT_DONE;
}

/* Neither changes an existing file nor leaves a new one behind. */
static bool can_write(const char *path, fault *why) {
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd >= 0)
        unlink(path);
    else if (errno == EEXIST)
        fd = open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return fault_set_errno(why, "cannot write %s", path);
    close(fd);
    return true;
}

/* Checked before the drill, so that a whole drill is not run for nothing. */
static bool prepare_outputs(const drill_settings *settings, fault *why) {
    const char *folder = settings->plan.log_folder;
    return (!folder || file_make_folder(folder, why)) &&
           (!settings->report_path || can_write(settings->report_path, why));
}

static exit_status report(const drill *run, const drill_settings *settings) {
    if (settings->prints_json)
        report_print_json(run);
    else
        report_print_text(run);
    if (settings->report_path) {
        buffer page = {0};
        fault why;
        report_write_page(&page, run);
        bool written = output_file(settings->report_path, buffer_span(&page), &why);
        buffer_free(&page);
        if (!written)
            return command_failed("%s", why.text);
        fprintf(run->plan.progress, "The report is in %s\n", settings->report_path);
    }
    return run->summary.passed ? EXIT_DONE : EXIT_FAILED;
}

static exit_status run(const void *given, option_texts operands) {
    const drill_settings *settings = given;
    if (settings->lists)
        return list_scenarios();
    if (operands.count == 0)
        return command_misused("SCENARIO is missing; 'tlsfarm drill --list' names them");
    fault why;
    const scenario *chosen = scenarios_find(operands.items[0], &why);
    if (!chosen || !prepare_outputs(settings, &why))
        return command_misused("%s", why.text);

    drill *exercise = NEW(drill);
    exercise->plan = settings->plan;
    exercise->plan.fault = chosen;
    exercise->plan.progress = settings->prints_json ? stderr : stdout;
    exit_status status =
        drill_perform(exercise, &why) ? report(exercise, settings) : command_failed("%s", why.text);
    timeline_free(&exercise->record);
    free(exercise);
    return status;
}

const command drill_command = {
    "drill",
    "rehearse a failure on a throwaway farm",
    "Starts a farm of real processes, keeps TLS 1.2 and 1.3 clients busy through its balancer, and "
    "injects one fault. It reports the failed requests, the share of reconnects that resumed, the "
    "time to recover, and latency before, during and after. It exits 1 if an objective is missed.\n"
    "It touches only what it started. packet-loss and partition run in private network namespaces, "
    "which need root or unprivileged user namespaces; packet-loss also needs nft.",
    .usage = {"SCENARIO [--json] [--report FILE] [FLAGS]", "--list"},
    .examples = {{"kill-proxy --report drill.html", "Kill a proxy and draw what clients saw."},
                 {"kill-proxy --no-sharing", "See the same without a farm. It fails."},
                 {"rolling-restart --json --max-p99 250ms", "Hold a release to a latency."}},
    COMMAND_FLAGS(drill_settings, flags),
    .operand_name = "SCENARIO",
    .most_operands = 1,
    .operand_word = scenario_word,
    .run = run,
};
