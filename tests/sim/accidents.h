/* The accidents of operations: what happens to whole hosts, their addresses, clocks and disks. */
#pragma once

#include "tests/sim/plot.h"

/* Begins one, chosen at random, which is undone after about `lasts_us` or by accidents_end. */
void accident_begin(scenario *plot, sim_node *victim, uint64_t lasts_us);

/* Sets the clocks right and mends the disks. Stops the repositories that are too small. */
void accidents_end(scenario *plot);
