/* The system's clocks, for code that does I/O. Pure logic takes the time as an argument instead, so
 * that tests can set it. */
#pragma once

#include <stdint.h>

/* From an arbitrary start; never goes back, and runs on while the host is suspended. */
uint64_t clock_monotonic_us(void);
uint64_t clock_monotonic_ms(void);

/* Since 1970; may jump. */
uint64_t clock_wall_ms(void);

typedef struct clock_reading {
    uint64_t steady_ms, wall_ms; /* the first is clock_monotonic_ms */
} clock_reading;

/* Both at the same moment, even if the process is paused meanwhile. */
clock_reading clock_read_both(void);

enum { CLOCK_JUMP_MS = 1000 };

/* Notices when the time of day is set, as it is after a virtual machine is resumed or cloned. It
 * reads no clock itself. All zero has seen nothing yet. */
typedef struct clock_watch {
    clock_reading last;
} clock_watch;

/* How far the time of day has jumped since the last call, or 0 if by less than CLOCK_JUMP_MS. */
int64_t clock_watch_check(clock_watch *watch, clock_reading now);
