/* Remembers when the latest purges came, so that a moment in the past can be turned into a serial
 * of the purge log. No I/O and no locking. */
#pragma once

#include "base/core/compiler.h"

enum { PURGE_TIMES_KEPT = 256 };

/* Starts all zero but for `known_since_ms`. */
typedef struct purge_times {
    int64_t known_since_ms; /* every purge that came later is listed */
    struct purge_time {
        int64_t came_ms;
        uint64_t serial_before;
    } items[PURGE_TIMES_KEPT];
    uint64_t count; /* ever noted */
} purge_times;

void purge_times_note(purge_times *times, uint64_t serial_before, int64_t now_ms);

/* A serial below that of every purge which came at `moment_ms` or later. */
uint64_t purge_times_serial_at(const purge_times *times, int64_t moment_ms, uint64_t serial_now);
