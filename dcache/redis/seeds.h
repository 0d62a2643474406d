/* The servers that the config lists, each with the addresses that its name leads to. Belongs to one
 * loop. */
#pragma once

#include "base/event/loop.h"
#include "dcache/redis/location.h"
#include "dcache/tier/redis_options.h"

typedef struct redis_seeds redis_seeds;

/* Called with each address of a name whose addresses have changed. */
typedef void redis_seed_found(void *context, const redis_location *where);

redis_seeds *redis_seeds_create(const redis_servers *servers, redis_seed_found *found,
                                void *context);
void redis_seeds_start(redis_seeds *seeds, event_loop *loop);
void redis_seeds_free(redis_seeds *seeds);

/* Whether a name now leads to this address. */
bool redis_seeds_have(const redis_seeds *seeds, const redis_location *where);

/* How many names have had no address so far. */
size_t redis_seeds_unresolved_count(const redis_seeds *seeds);

/* Whether every name's first look-up has ended, well or badly. */
bool redis_seeds_have_tried(const redis_seeds *seeds);

const char *redis_seeds_first_host(const redis_seeds *seeds);
