/* A message from one node to all the others that nobody acknowledges or stores. It may be lost or
 * overtaken, but comes twice only if it is urgent. A node skips the kinds that it does not know. */
#pragma once

#include "base/core/span.h"

/* These numbers are on the wire. A payload whose format changes needs a new kind. */
typedef enum broadcast_kind {
    BROADCAST_RATE_LIMITS = 1,
    BROADCAST_INVALIDATIONS = 2,
    BROADCAST_CACHE_PEERS = 3,
    BROADCAST_NODE_BRIEF = 4,
} broadcast_kind;

/* These go to the farm thread at once, and not at the end of the loop's turn. A tier that polls for
 * broadcasts sends them by a quicker way as well. */
static inline bool broadcast_is_urgent(broadcast_kind kind) {
    return kind == BROADCAST_INVALIDATIONS;
}

enum { BROADCAST_PAYLOAD_MAX = 1100 };

typedef struct farm_broadcast {
    broadcast_kind kind;
    span payload;
    uint64_t sender_id; /* its farm_member.id */
    uint64_t age_ms;    /* how long it is known to have waited, as when this process was paused */
} farm_broadcast;
