/* What the formats of system records need of a client, beyond dcache.h. */
#pragma once

#include "dcache/dcache.h"

dcache *dcache_of_client(const dcache_client *client);

/* Adds a record and, unless it is refused, asks every member to confirm it: DCACHE_WAITING. */
dcache_result dcache_announce(dcache_client *client, span key, span value, uint64_t ttl_ms,
                              dcache_wait *wait);
