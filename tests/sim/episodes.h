/* Single accidents in a farm that is otherwise at peace, for the promises that a storm of faults
 * would excuse. The seed picks the episode, the farm's shape, the order of events and their times.
 */
#pragma once

#include "tests/sim/plot.h"

/* The world must have a repository, and disks. No node runs yet. */
void episode_run(scenario *plot);
