/* Who follows which table, and which changes they still hold back. For dcache's own files; the
 * public side is in dcache.h. Any thread. */
#pragma once

#include "dcache/node.h"

void subscriptions_init(subscriptions *all, loop_task *released);
void subscriptions_free(subscriptions *all);

void subscriptions_tell(subscriptions *all, const dcache_change *change);
void subscriptions_tell_broadcast(subscriptions *all, const farm_broadcast *message);
bool subscriptions_hear_broadcasts(subscriptions *all);
bool subscriptions_hold(subscriptions *all, span key);

/* Whether each of the first `count` holds has been released. */
bool subscriptions_have_released(subscriptions *all, uint64_t count);
