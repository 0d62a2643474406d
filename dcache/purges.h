/* The farm's log of object-cache purges.
 *
 * Each process numbers its own purges and writes them round a ring of PURGE_RING records, so the
 * log is bounded with no agreement between nodes. A follower remembers which numbers it has seen,
 * and so knows exactly when one was overwritten before it came. A purge of everything frees
 * the records of those before it. */
#pragma once

#include "dcache/dcache.h"
#include "dcache/purge_position.h"
#include "dcache/records/purge_record.h"

enum { PURGE_TEXT_MAX = 16 * 1024, PURGE_ID_SIZE = 16 };

typedef struct purge {
    purge_kind kind;
    span text;                 /* as the user gave it; empty for the last two kinds */
    uint8_t id[PURGE_ID_SIZE]; /* unique in the farm; random for PURGE_MISSED */
} purge;

/* Writes a purge. DCACHE_WAITING means that its confirmation has begun on `wait`. */
dcache_result purge_publish(dcache_client *client, purge_kind kind, span text, dcache_wait *wait);

typedef struct purge_follower purge_follower;

/* Called as a dcache_subscriber is. This proxy confirms the purge once `hold`, which may be NULL,
 * is given to dcache_hold_release. */
typedef void purge_function(void *context, const purge *order, dcache_hold *hold);

/* Tells `apply` once of each purge that `position` does not cover, in no set order. `position` is
 * from purge_follower_save, or empty for a cache that holds nothing yet. One that is damaged or too
 * old gives PURGE_MISSED. Call it before dcache_start. */
purge_follower *purge_follower_start(dcache *farm, span position, purge_function *apply,
                                     void *context);

/* Appends a position that covers exactly the purges for which `apply` has returned: 26 to 538 bytes
 * for each process that has purged in the last 30 days. Any thread, but not from inside `apply` or
 * under a lock that it takes. Save one at a clean stop too, as it records the time. */
void purge_follower_save(purge_follower *follower, buffer *position);

enum { PURGE_DIGEST_NONE = 0 };

/* Equal on two nodes that have applied the same purges, but PURGE_DIGEST_NONE while one is being
 * applied. Any thread, with no lock. */
uint64_t purge_follower_digest(const purge_follower *follower);

/* Accepts NULL. */
void purge_follower_stop(purge_follower *follower);
