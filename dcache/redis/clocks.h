/* What Redis's time of day, as each heartbeat's reply has it, tells about this node's clocks. No
 * I/O and no clock. All zero has seen nothing yet. */
#pragma once

#include "base/core/clock.h"
#include "base/core/compiler.h"

typedef struct redis_clocks {
    int64_t lead_ms;    /* how far Redis's time of day is known to be ahead of this node's */
    clock_watch agreed; /* sees only the moments at which the two agreed */
    uint64_t last_redis_ms, last_sent_ms;
} redis_clocks;

typedef struct redis_clock_findings {
    bool has_leapt;   /* Redis has counted much more time than this node since the last reply */
    uint64_t lost_ms; /* this node stood still for so long, as a paused virtual machine does */
} redis_clock_findings;

/* Redis read its clock, as `redis_ms`, at some moment between `sent` and `now`. */
redis_clock_findings redis_clocks_compare(redis_clocks *clocks, clock_reading sent,
                                          uint64_t redis_ms, clock_reading now);

/* Redis's time of day, at most, whatever this node's says; 0 before the first reply. */
uint64_t redis_clocks_estimate_ms(const redis_clocks *clocks, clock_reading now);
