/* The farm simulator's command line. */
#include "base/telemetry/log.h"
#include "tests/sim/figures.h"
#include "tests/sim/scenario.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

enum { SABOTAGE_SEEDS_MAX = 400, SLOW_HEALING_MS = 3000 };

static const char usage[] = "usage: simulator seeds FIRST COUNT   run these seeds\n"
                            "       simulator seed SEED           run one, and tell its story\n"
                            "       simulator sabotage            show that each check can fail\n"
                            "       simulator figures             count datagrams and goodput\n";

/* So that a failed assertion names its seed too. */
static char last_words[64];

static void on_crash(int number) {
    ssize_t unused = write(STDERR_FILENO, last_words, strlen(last_words));
    (void)unused;
    signal(number, SIG_DFL);
    raise(number);
}

static outcome run(uint64_t seed, check sabotaged, bool narrates) {
    snprintf(last_words, sizeof last_words, "seed %" PRIu64 " crashed\n", seed);
    return scenario_run(seed, sabotaged, narrates);
}

static bool run_seeds(uint64_t first, uint64_t count, bool narrates) {
    uint64_t failures = 0, datagrams = 0, slow = 0, longest_ms = 0;
    size_t largest = 0;
    for (uint64_t seed = first; seed < first + count; seed++) {
        outcome end = run(seed, CHECK_NONE, narrates);
        datagrams += end.datagram_count;
        largest = MAX(largest, end.node_count);
        longest_ms = MAX(longest_ms, end.healing_ms);
        if (end.healing_ms > SLOW_HEALING_MS) {
            slow++;
            printf("seed %" PRIu64 " took %" PRIu64 " ms to heal: %s\n", seed, end.healing_ms,
                   end.result.last_to_heal.text);
        }
        if (end.result.failed != CHECK_NONE) {
            failures++;
            printf("seed %" PRIu64 " FAILED the %s check %s\n", seed,
                   check_names[end.result.failed], end.result.why.text);
        }
    }
    printf("%" PRIu64 " seeds from %" PRIu64 ", %" PRIu64 " failed; up to %zu nodes, %" PRIu64
           " datagrams; %" PRIu64 " took over 3 s to heal, the slowest %" PRIu64 " ms\n",
           count, first, failures, largest, datagrams, slow, longest_ms);
    return failures == 0;
}

static bool run_sabotage(check sabotaged) {
    for (uint64_t seed = 0; seed < SABOTAGE_SEEDS_MAX; seed++) {
        outcome end = run(seed, sabotaged, false);
        if (end.result.failed == sabotaged) {
            printf("with its mechanism off, seed %" PRIu64 " fails the %s check %s\n", seed,
                   check_names[sabotaged], end.result.why.text);
            return true;
        }
    }
    printf("FAILED: the %s check passes with its mechanism off\n", check_names[sabotaged]);
    return false;
}

int main(int count, char **arguments) {
    const char *command = count > 1 ? arguments[1] : "";
    uint64_t first = 0, seeds = 0;
    bool has_first = count > 2 && span_to_u64(span_of(arguments[2]), &first), ok = true;
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGABRT, on_crash);
    signal(SIGSEGV, on_crash);
    log_set_level(LOG_SILENT);

    if (strcmp(command, "seeds") == 0 && count == 4 && has_first &&
        span_to_u64(span_of(arguments[3]), &seeds)) {
        ok = run_seeds(first, seeds, false);
    } else if (strcmp(command, "seed") == 0 && count == 3 && has_first) {
        log_set_level(LOG_INFO);
        ok = run_seeds(first, 1, true);
    } else if (strcmp(command, "sabotage") == 0 && count == 2) {
        for (check each = CHECK_NONE + 1; each < CHECK_COUNT; each++)
            ok &= run_sabotage(each);
    } else if (strcmp(command, "figures") == 0 && count == 2) {
        figures_print_costs();
        putchar('\n');
        figures_print_goodput();
    } else {
        fputs(usage, stderr);
        return 2;
    }
    return ok ? 0 : 1;
}
