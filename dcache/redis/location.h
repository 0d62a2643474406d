/* Where a server is, as the config, a cluster's node or a Sentinel has named it. No I/O. */
#pragma once

#include "base/net/address.h"

typedef struct redis_location {
    endpoint name; /* for messages, and for its certificate; the host may be an address */
    address at;    /* no address if the name is to be looked up */
} redis_location;

/* From a reply of `speaker`, whose `at` is set. An empty host means the speaker's own. IPv6
 * addresses have no brackets there. */
MUST_USE bool redis_location_parse(redis_location *out, span host, uint64_t port,
                                   const redis_location *speaker);

/* Whether the host of `name` is more than an address. */
bool redis_location_has_name(const redis_location *where);

/* By address if both have one, and by name if neither has. */
bool redis_location_equal(const redis_location *a, const redis_location *b);
