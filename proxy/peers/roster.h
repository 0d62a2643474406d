/* The proxies that share their caches, as one of them knows the others, and whom it asks for an
 * object. No I/O and no locking.
 *
 * An announcement, with integers most significant byte first:
 *
 *     id (8)  seed (8)  time since it joined (8, ms)  is leaving (1)  two key ids (4 each)
 *     port (2)  host (4 or 16, after a 1-byte length) */
#pragma once

#include "base/core/buffer.h"
#include "base/net/address.h"

enum {
    PEERS_MOST = 1024,
    PEER_KEYS_MOST = 2,
    PEER_FORGET_MS = 10000, /* after its last announcement */

    /* For this long after joining, an owner asks up to this many former owners. */
    PEER_WARMING_MS = 15 * 60 * 1000,
    FORMER_OWNERS_MOST = 3,
};

typedef struct cache_peer {
    uint64_t id;   /* of its process */
    uint64_t seed; /* decides which objects it owns; a restart keeps it, as it keeps a disk's */
    address at;
    uint32_t key_ids[PEER_KEYS_MOST]; /* of the keys that it holds; 0 for none */
    int64_t joined_ms, heard_ms;      /* by this proxy's monotonic clock */
    bool is_leaving;
    bool is_down; /* it has failed this proxy, and has not answered since */
} cache_peer;

void peer_announcement_write(buffer *out, const cache_peer *self, int64_t now_ms);
MUST_USE bool peer_announcement_read(cache_peer *announced, span payload, int64_t now_ms);

/* All zero is empty. */
typedef struct peer_roster {
    cache_peer self;
    ARRAY_OF(cache_peer) others;
} peer_roster;

typedef enum roster_change { ROSTER_SAME, ROSTER_CHANGED, ROSTER_JOINED } roster_change;

/* One that is leaving stays listed until it is forgotten, so that an announcement which comes late
 * cannot bring it back. */
roster_change peer_roster_take(peer_roster *roster, const cache_peer *announced);

/* Returns whether any peer was forgotten. */
bool peer_roster_expire(peer_roster *roster, int64_t now_ms);

/* NULL if it is not listed. */
cache_peer *peer_roster_find(const peer_roster *roster, uint64_t id);

static inline bool cache_peer_is_usable(const cache_peer *peer) {
    return !peer->is_down && !peer->is_leaving;
}

/* NULL if this proxy is the owner. The result always outranks this proxy, and all proxies rank
 * alike, so requests cannot wait for each other in a circle even where rosters differ. */
const cache_peer *peer_roster_owner(const peer_roster *roster, span name);

/* The peers that owned the name before this proxy joined, the most recent owner first. Returns how
 * many there are, which is none once this proxy has warmed. */
size_t peer_roster_former_owners(const peer_roster *roster, span name, int64_t now_ms,
                                 uint64_t ids[FORMER_OWNERS_MOST]);

void peer_roster_copy(peer_roster *to, const peer_roster *from);
void peer_roster_free(peer_roster *roster);
