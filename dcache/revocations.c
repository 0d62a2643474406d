#include "dcache/revocations.h"

#include "dcache/client.h"

/* The key of one session's revocation is the table and its handle. That of the latest "all" is the
 * table alone, and its version's clock is the epoch. Both values are empty. */
typedef struct revocation_key {
    uint8_t bytes[1 + SESSION_HANDLE_SIZE];
} revocation_key;

static span key_for(revocation_key *key, const uint8_t *handle) {
    key->bytes[0] = TABLE_REVOCATIONS;
    if (handle)
        memcpy(key->bytes + 1, handle, SESSION_HANDLE_SIZE);
    return span_make(key->bytes, handle ? sizeof key->bytes : 1);
}

static uint64_t clock_of(dcache *farm, uint8_t table_id) {
    record latest;
    return dcache_read(farm, span_make(&table_id, 1), &latest, NULL) ? latest.version.clock : 0;
}

uint64_t revocation_epoch(dcache *farm) {
    uint64_t revoked = clock_of(farm, TABLE_REVOCATIONS), lost = clock_of(farm, TABLE_HISTORY);
    return MAX(revoked, lost);
}

bool revocation_was_ordered(dcache *farm, const uint8_t handle[SESSION_HANDLE_SIZE],
                            uint64_t session_epoch) {
    revocation_key key;
    return session_epoch < clock_of(farm, TABLE_REVOCATIONS) ||
           dcache_get(farm, key_for(&key, handle), NULL);
}

/* Whether the session is of a later epoch than the last order that this node holds. Either this
 * node has yet to hear of that epoch, or it began under a clock so far ahead that its record ran
 * out first, and the order, which could not overtake it, came afterwards. */
static bool epoch_is_unknown(dcache *farm, uint64_t session_epoch) {
    return clock_of(farm, TABLE_REVOCATIONS) != 0 && session_epoch > revocation_epoch(farm);
}

bool revocation_applies(dcache *farm, const uint8_t handle[SESSION_HANDLE_SIZE],
                        uint64_t session_epoch) {
    return session_epoch < clock_of(farm, TABLE_HISTORY) || epoch_is_unknown(farm, session_epoch) ||
           revocation_was_ordered(farm, handle, session_epoch);
}

dcache_result revocation_publish(dcache_client *client, const uint8_t *handle, dcache_wait *wait) {
    /* The epoch is what revokes; this frees the memory of the sessions that it ends. */
    if (!handle)
        dcache_purge(client, TABLE_SESSIONS, NULL);
    revocation_key key;
    return dcache_announce(client, key_for(&key, handle), SPAN(""), REVOCATION_LIFETIME_MS, wait);
}
