/* The staging area: the prefetched replies on offer in the whole process, by the key of
 * proxy/prefetch/match.h. Any thread. */
#pragma once

#include "proxy/prefetch/budget.h"
#include "proxy/prefetch/prefetch.h"
#include "proxy/prefetch/staged_reply.h"

/* Embedded in the producer, which removes it from the staging area before closing `staged`. */
typedef struct staging_offer {
    hash_entry entry;
    staged_reply *staged;
    bool is_listed;
} staging_offer;

budget *staging_budget(staging_area *staging);

/* Takes no lock, so that requests pay nothing while nothing is staged. */
bool staging_is_empty(const staging_area *staging);

/* `key` is not copied. False if another offer has it. */
MUST_USE bool staging_add(staging_area *staging, staging_offer *offer, span key);

/* Does nothing to an offer that is not listed. */
void staging_remove(staging_area *staging, staging_offer *offer);

/* staged_reply_join and staged_reply_expire, on the offer with that key. */
staged_reply *staging_join(staging_area *staging, span key, loop_task *consumer, request *req,
                           uint64_t now_ms);
void staging_expire(staging_area *staging, span key);
