/* The system's clocks, for code that does I/O. Pure logic takes the time as an argument instead, so
 * that tests can set it. */
#pragma once

#include <stdint.h>

/* From an arbitrary start; never goes back. */
uint64_t clock_monotonic_us(void);
uint64_t clock_monotonic_ms(void);

/* Since 1970; may jump. */
uint64_t clock_wall_ms(void);
