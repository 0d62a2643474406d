/* Prints how a small backend fares when it joins a simulated farm, under each policy. */
#include "tests/unit/balancer/simulated_farm.h"

#include <stdio.h>

enum { SEEDS = 100 };

static void row_print(const char *name, farm_policy policy) {
    double overloaded = 0, buckets = 0, load = 0, excess = 0;
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        farm_outcome outcome = farm_simulate(policy, seed);
        overloaded += outcome.overloaded_intervals;
        buckets += outcome.final_buckets;
        load += outcome.final_load;
        excess += outcome.excess_share;
    }
    printf("| %s | %.1f | %.1f | %.2f | %.2f%% |\n", name, overloaded / SEEDS, buckets / SEEDS,
           load / SEEDS, 100 * excess / SEEDS);
}

int main(void) {
    printf("Means of %d seeds. The joiner reaches a load of 0.9 at %.1f buckets.\n\n", SEEDS,
           farm_simulate(FARM_SLOW_START, 1).carriable_buckets);
    printf("| Policy | Intervals overloaded, of %d | Final buckets | Final load "
           "| Traffic beyond capacity |\n|---|---|---|---|---|\n",
           FARM_INTERVALS);
    row_print("Slow start", FARM_SLOW_START);
    row_print("Share at once, then tracking", FARM_AT_ONCE_THEN_TRACKING);
    row_print("Share at once, fixed", FARM_AT_ONCE_FIXED);
    return 0;
}
