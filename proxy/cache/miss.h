/* The steps of a transaction that the store could not answer: it follows another request's fetch,
 * or leads a fill of its own. */
#pragma once

#include "proxy/cache/transaction.h"

/* Chooses whether to follow, lead or relay, and moves the transaction to that step. */
void miss_begin(cache_transaction *self);

/* TRANSACTION_FOLLOW and TRANSACTION_LEAD. Each returns false while it must wait. */
bool miss_follow(cache_transaction *self);
bool miss_lead(cache_transaction *self);

/* A URL that has long been uncacheable is relayed, to spare it the cost of a fill. This judges the
 * final head of such a reply, so that the next request is stored if that has changed. */
void miss_judge_relayed(cache_transaction *self);

/* Leaves the collapsed fetch or the fill that the transaction is using, if any. */
void miss_leave(cache_transaction *self);

/* Refreshes the selected response, unless that is being done already. */
void miss_revalidate_in_background(cache_transaction *self);

/* Whether a fill under way has brought a head that this request could use. */
bool miss_is_being_stored(const cache *shared_cache, const cache_lookup *lookup, span vary);
