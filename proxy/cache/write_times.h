/* When each URL was last changed by an unsafe request, for the latest 32,768 or so. A URL is given
 * as a 64-bit hash. Any thread, with no lock. No I/O. */
#pragma once

#include "base/core/compiler.h"

#include <stdatomic.h>

enum { WRITE_TIME_SETS = 8192, WRITE_TIME_WAYS = 4 };

/* All zero is empty. A mark is 24 bits of the hash, then 40 bits of the time. */
typedef struct write_times {
    _Atomic uint64_t marks[WRITE_TIME_SETS][WRITE_TIME_WAYS];
} write_times;

void write_times_note(write_times *table, uint64_t url, uint64_t now_ms);

/* 0 if it knows of none. */
uint64_t write_times_latest_ms(const write_times *table, uint64_t url);
