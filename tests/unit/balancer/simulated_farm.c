#include "tests/unit/balancer/simulated_farm.h"

#include "balancer/bucket_plan.h"
#include "base/core/random.h"

enum { BACKENDS = 4, JOINER = BACKENDS, SETTLED_INTERVALS = 20 };

static const double demand = 2.1; /* in capacities of a large backend: 70% of the three */

static double capacity_of(backend_id id) {
    return id == JOINER ? 0.25 : 1;
}

/* Uniform around 1. */
static double scatter(random_sequence *chance, double spread) {
    return 1 + spread * ((double)random_below(chance, 2001) / 1000 - 1);
}

static double load_of(const bucket_plan *plan, backend_id id, const double *traffic,
                      random_sequence *chance) {
    double carried = 0;
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        if (plan->owners[bucket] == id)
            carried += traffic[bucket] * scatter(chance, 0.3);
    return carried / capacity_of(id);
}

farm_outcome farm_simulate(farm_policy policy, uint64_t seed) {
    random_sequence chance = {seed};
    double traffic[BUCKET_COUNT];
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        traffic[bucket] = demand / BUCKET_COUNT * scatter(&chance, 0.3);

    const plan_entry entries[BACKENDS] = {{1, 1}, {2, 1}, {3, 1}, {JOINER, 1}};
    bucket_plan plan;
    bucket_plan_start(&plan, entries, policy == FARM_SLOW_START ? BACKENDS - 1 : BACKENDS);
    if (policy == FARM_SLOW_START)
        bucket_plan_join(&plan, entries[JOINER - 1]);

    farm_outcome outcome = {.carriable_buckets = 0.9 * capacity_of(JOINER) / demand * BUCKET_COUNT};
    for (unsigned interval = 0; interval < FARM_INTERVALS; interval++) {
        for (backend_id id = 1; id <= BACKENDS; id++) {
            double load = load_of(&plan, id, traffic, &chance);
            bucket_plan_report(&plan, id, MIN(load, 1));
            outcome.excess_share += MAX(load - 1, 0) * capacity_of(id) / demand / FARM_INTERVALS;
            if (id == JOINER && load_level_of(load) == LOAD_OVER)
                outcome.overloaded_intervals++;
            if (id == JOINER && interval >= FARM_INTERVALS - SETTLED_INTERVALS)
                outcome.final_load += load / SETTLED_INTERVALS;
        }
        for (backend_id id = 1; id <= BACKENDS && policy != FARM_AT_ONCE_FIXED; id++)
            bucket_plan_step(&plan, id);
    }
    outcome.final_buckets = bucket_plan_find(&plan, JOINER)->held;
    return outcome;
}
