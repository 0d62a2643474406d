/* The prefetches on offer in the whole process, by the key of proxy/prefetch/match.h. Any thread.
 */
#pragma once

#include "proxy/prefetch/budget.h"
#include "proxy/prefetch/handover.h"
#include "proxy/prefetch/prefetch.h"

/* Lies in its giver, which withdraws it before closing the handover. */
typedef struct stage_offer {
    hash_entry entry;
    handover *carrier;
    bool is_listed;
} stage_offer;

budget *stage_budget(prefetch_stage *stage);

/* Takes no lock, so that requests pay nothing while nothing is staged. */
bool stage_is_empty(const prefetch_stage *stage);

/* `key` is not copied. False if another offer has it. */
MUST_USE bool stage_list(prefetch_stage *stage, stage_offer *offer, span key);

/* Does nothing to an offer that is not listed. */
void stage_withdraw(prefetch_stage *stage, stage_offer *offer);

/* handover_join and handover_expire, on the offer with that key. */
handover *stage_join(prefetch_stage *stage, span key, loop_task *taker, request *req,
                     uint64_t now_ms);
void stage_expire(prefetch_stage *stage, span key);
