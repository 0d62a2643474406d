/* Revocations: of one session's whole chain, by its handle, or of every session so far.
 *
 * "So far" does not rest on clocks. Revoking all starts a new epoch; a session carries the epoch
 * that its node knew at the full handshake, and is dead wherever a later one is known. A second
 * tier that has lost its records starts an epoch too, since revocations may have gone with them.
 *
 * A node whose order meets a later epoch that was begun before it, under a clock that is ahead,
 * gives the order again. */
#pragma once

#include "dcache/dcache.h"

/* A handle is this many bytes, and is shown as twice as many lower-case hex digits. */
enum { SESSION_HANDLE_SIZE = 16 };

/* How long a revocation is kept, so no session may live longer (RFC 8446 §4.6.1 agrees). */
#define REVOCATION_LIFETIME_MS (7 * RECORD_DAY_MS)

/* The key of the latest revocation of all is its table alone. */
static inline bool revocation_is_of_all(span key) {
    return key.size == 1 && record_table_of(key) == TABLE_REVOCATIONS;
}

/* Both read this node's table, from any thread, so a revocation is in force once it is there. */
uint64_t revocation_epoch(dcache *farm);
bool revocation_applies(dcache *farm, const uint8_t handle[SESSION_HANDLE_SIZE],
                        uint64_t session_epoch);

/* The same for an open connection, which only an order ends. The loss of the second tier's records
 * may cost a full handshake, but never a request. */
bool revocation_was_ordered(dcache *farm, const uint8_t handle[SESSION_HANDLE_SIZE],
                            uint64_t session_epoch);

/* Writes a revocation of one session or, with `handle` NULL, of all. DCACHE_WAITING means that its
 * confirmation has begun on `wait`. */
dcache_result revocation_publish(dcache_client *client, const uint8_t *handle, dcache_wait *wait);
