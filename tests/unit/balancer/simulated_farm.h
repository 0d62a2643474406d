/* A model farm under the real bucket plan: three equal backends, and a joiner of the same weight
 * with a quarter of their capacity. Each bucket's traffic is drawn once and varies each interval.
 */
#pragma once

#include "base/core/compiler.h"

enum { FARM_INTERVALS = 120 };

typedef enum farm_policy {
    FARM_SLOW_START,
    FARM_AT_ONCE_THEN_TRACKING,
    FARM_AT_ONCE_FIXED,
} farm_policy;

typedef struct farm_outcome {
    unsigned overloaded_intervals; /* of the joiner */
    unsigned final_buckets;
    double final_load;        /* of the joiner; the mean of the last 20 intervals */
    double excess_share;      /* of all traffic, what went to a backend beyond its capacity */
    double carriable_buckets; /* how many average buckets bring the joiner to a load of 0.9 */
} farm_outcome;

farm_outcome farm_simulate(farm_policy policy, uint64_t seed);
