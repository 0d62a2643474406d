/* How much of its share of the traffic a node should hold, decided once an interval from its load.
 * The balancer counts in buckets, the agent check in percent. No I/O. */
#pragma once

#include "base/core/compiler.h"

typedef enum load_level { LOAD_UNDER, LOAD_FULL, LOAD_OVER } load_level;

/* Under is below 0.7, over is above 0.9. */
load_level load_level_of(double load);

typedef enum ramp_phase {
    RAMP_TRACKING,  /* one at a time */
    RAMP_RISING,    /* never overloaded yet: gains half of what is left */
    RAMP_SEARCHING, /* has shed: gains or sheds half the last step */
} ramp_phase;

/* All zero is tracking. */
typedef struct ramp {
    ramp_phase phase;
    unsigned last_step;
} ramp;

/* Begins a slow start, and returns what to hold first: half of `share`, rounded up. */
unsigned ramp_start(ramp *slope, unsigned share);

/* Returns what to hold for the next interval. A gain never passes `share`. */
unsigned ramp_step(ramp *slope, unsigned held, unsigned share, load_level load);
