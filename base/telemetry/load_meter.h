/* Smooths the busy time of a role's loops into the load that /ready reports. No I/O. */
#pragma once

#include <stdint.h>

/* How often to sample. The result does not depend on it, nor on samples that come late. */
enum { LOAD_METER_PERIOD_MS = 250 };

/* All zero is a new meter. */
typedef struct load_meter {
    double share; /* 0 to 1; covers two thirds of a sudden change in about a second */
    uint64_t busy_us, sampled_us;
} load_meter;

/* `busy_us` is the mean of loop_busy_us over the workers. */
void load_meter_sample(load_meter *meter, uint64_t busy_us, uint64_t now_us);
