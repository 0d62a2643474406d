/* Decides how long a fill goes on while no request reads it. Most get a second, so that a long
 * poll or an endless body does not keep its origin connection. A fill that will plainly pay goes on
 * as long as it makes progress. No I/O: the caller reports at a fixed interval. */
#pragma once

#include "base/core/compiler.h"

#define FILL_DEMAND_CHECK_MS 500

/* All zero is the state of a fill that has no head yet. */
typedef struct fill_demand {
    uint64_t least_bytes; /* that must arrive in each period; 0 unless it will plainly pay */
    uint64_t period_start_bytes;
    unsigned unread_ms; /* in this period */
} fill_demand;

/* A body pays if later requests can use it without asking the origin, and it is known to end: it
 * has a `size` other than HTTP_LENGTH_UNKNOWN, or `is_finite` says so. */
fill_demand fill_demand_of_body(uint64_t size, bool is_reusable, bool is_finite);

/* Whether the fill should go on. `written` counts the bytes of the body so far. */
bool fill_demand_check(fill_demand *demand, bool has_audience, uint64_t written);
