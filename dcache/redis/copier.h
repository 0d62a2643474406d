/* During a change of farm key, copies the sessions and state that Redis holds under one key to the
 * other. A lease in Redis leaves the work to one proxy at a time. It is named for the key that
 * is first in the key file too, so each step of the change copies what the one before it missed. */
#pragma once

#include "dcache/redis/records.h"

typedef struct redis_copier {
    redis_records from, to;
    redis_name lease;
    bool is_done;

    loop_timer step;
    bool has_lease, has_failed;
    unsigned slot; /* stands for the node being scanned */
    uint64_t cursor;
    size_t waiting; /* commands for the current page */
} redis_copier;

void redis_copier_start(redis_copier *copier, event_loop *loop, redis_records from,
                        redis_records to, uint32_t first_key_id);

/* Does nothing to one that is all zero, and leaves it so. */
void redis_copier_stop(redis_copier *copier);
