/* Finds what an operator should mend, from what a node has measured of the other members. No I/O.
 */
#pragma once

#include "base/core/fault.h"
#include "dcache/tier/tally.h"

/* Clocks that differ by more than this are reported. */
enum { CLOCK_TOLERANCE_MS = 2000 };

/* Of the live member whose time of day is furthest from ours: how far it is ahead. */
int64_t advice_worst_clock_offset_ms(const tally_view *farm);

typedef struct farm_waits {
    uint64_t ack_ms, lookup_ms, confirm_ms;
} farm_waits;

/* Each is false, with the trouble, if there is any. */
bool advice_check_clocks(const tally_view *farm, fault *trouble);
bool advice_check_waits(const tally_view *farm, farm_waits waits, fault *trouble);
