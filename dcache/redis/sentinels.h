/* Keeps asking every Redis Sentinel which server is the master. Belongs to one loop. */
#pragma once

#include "base/event/loop.h"
#include "dcache/redis/location.h"
#include "dcache/tier/options.h"

typedef struct redis_sentinels redis_sentinels;

/* `changed` is deferred when the master has changed. */
MUST_USE redis_sentinels *redis_sentinels_open(event_loop *loop, const farm_options *options,
                                               loop_task *changed, fault *why);
void redis_sentinels_start(redis_sentinels *sentinels);
void redis_sentinels_close(redis_sentinels *sentinels);

/* NULL until one is known. While no Sentinel answers, it stays the last one. */
const redis_location *redis_sentinels_master(const redis_sentinels *sentinels);

/* Whether they cannot say which is the master. Some that fail while another answers are only
 * logged. */
bool redis_sentinels_are_failing(const redis_sentinels *sentinels, fault *why);
