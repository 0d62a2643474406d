/* Limits the connections, memory and decoders that prefetching uses, for each client and in all.
 * Any thread. */
#pragma once

#include "base/core/hash_map.h"
#include "proxy/message/request.h"
#include "proxy/prefetch/counters.h"
#include "proxy/prefetch/options.h"

#include <pthread.h>

typedef struct budget_amount {
    uint64_t connections, bytes, decoders;
} budget_amount;

typedef struct budget {
    pthread_mutex_t lock;
    hash_map accounts;
    budget_amount total;
} budget;

/* What one holder has taken. All zero is nothing. Belongs to the holder's thread. */
typedef struct budget_share {
    struct budget_account *account;
    budget_amount amount;
} budget_share;

void budget_init(budget *all);
void budget_free(budget *all);

/* Adds all of `more` to a share of the client that made `req`, or nothing. */
MUST_USE prefetch_refusal budget_take(budget *all, budget_share *share, const request *req,
                                      const prefetch_limits *limits, budget_amount more);

/* Gives back a part of the share, or with `share->amount` all of it. */
void budget_release(budget *all, budget_share *share, budget_amount less);
