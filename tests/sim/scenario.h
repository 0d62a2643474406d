/* Turns a seed into a farm, a workload and a run of bad luck, then heals everything. */
#pragma once

#include "tests/sim/checker.h"

typedef struct outcome {
    check_result result;
    size_t node_count;
    uint64_t datagram_count;
    uint64_t healing_ms; /* from the end of the faults until all agreed */
} outcome;

/* With `narrates`, prints each fault as it comes. */
outcome scenario_run(uint64_t seed, check sabotaged, bool narrates);
