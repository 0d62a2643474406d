/* Decides, from what the Sentinels say, which server is the master. No I/O.
 *
 * Every failover has a higher epoch than those before it, so the highest epoch tells the truth, and
 * a Sentinel that was cut off cannot lead back to an earlier master. */
#pragma once

#include "dcache/redis/location.h"

typedef struct redis_master_report {
    redis_location master;
    uint64_t epoch;
} redis_master_report;

/* All zero has chosen none yet. */
typedef struct redis_master_choice {
    bool is_made;
    redis_master_report chosen;
} redis_master_choice;

typedef enum redis_master_verdict {
    MASTER_KEPT,
    MASTER_CHANGED,
    MASTER_UNCONFIRMED, /* no Sentinel answers, or only some that have missed a failover */
} redis_master_verdict;

/* `reports` are the present words of those who answer, out of `sentinel_count`. */
redis_master_verdict redis_master_choose(redis_master_choice *choice,
                                         const redis_master_report *reports, size_t count,
                                         size_t sentinel_count);
