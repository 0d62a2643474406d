/* Runs one drill: a testbed under load, calm, then one fault, then calm again. Main thread only. */
#pragma once

#include "cli/drill/summary.h"
#include "cli/terminal/command.h"

#include <stdio.h>

typedef struct drill drill;

typedef struct scenario {
    command_word word;

    /* Brings the fault about, keeps it up, and begins its repair. */
    bool (*inject)(drill *run, fault *why);
    bool needs_private_network, uses_http3;
    bool (*is_possible)(fault *why); /* may be NULL */
} scenario;

typedef enum drill_sessions { DRILL_SESSIONS_CACHE, DRILL_SESSIONS_TICKETS } drill_sessions;

typedef struct drill_plan {
    const scenario *fault;
    bool proxies_alone;
    drill_sessions sessions;
    uint64_t duration_ms, clients, connections_per_second;
    farm_waits waits;
    double loss_percent;
    drill_objectives objectives;
    const char *log_folder; /* may be NULL */
    FILE *progress;
} drill_plan;

struct drill {
    drill_plan plan;
    time_t started_at;
    testbed bed;
    timeline record;
    drill_summary summary;
};

/* `run` is all zero but for its plan. Fails if the drill could not be carried through, which a
 * missed objective does not mean. Either way the testbed is gone, and the caller frees the
 * timeline. */
MUST_USE bool drill_perform(drill *run, fault *why);

/* For scenarios. The first records an event and shows it. */
void drill_note(drill *run, const char *format, ...) PRINTF_LIKE(2, 3);

/* When a fault that has no natural length should end, on the monotonic clock. */
uint64_t drill_fault_due_ms(const drill *run);
