/* The keys that seal (encrypt and authenticate) session tickets. Each proxy makes its own key, and
 * publishes it to the farm as a record under the key's name. A ticket carries that name, so any
 * proxy can find the key to open it. This needs no leader and no agreement between clocks, and the
 * two sides of a partition get each other's keys when it heals. */
#pragma once

#include "dcache/dcache.h"
#include "proxy/tls/options.h"

enum { TICKET_KEY_NAME_SIZE = 16, TICKET_SECRET_SIZE = 32 };

typedef struct ticket_key {
    uint8_t name[TICKET_KEY_NAME_SIZE];
    uint8_t cipher_secret[TICKET_SECRET_SIZE], mac_secret[TICKET_SECRET_SIZE];
    uint64_t seals_until_ms; /* monotonic; known only where it was made, and else 0 */
} ticket_key;

typedef struct ticket_key_terms {
    uint64_t rotation_ms; /* when its successor is made */
    uint64_t sealing_ms;  /* how long it may seal if that is late */
    uint64_t record_ms;   /* how long it opens tickets */
} ticket_key_terms;

ticket_key_terms ticket_key_terms_for(const tls_session_options *options);

/* As dcache_add. */
dcache_result ticket_key_publish(const ticket_key *key, dcache_client *records, uint64_t record_ms,
                                 dcache_wait *wait);

/* From this node's table, by `key->name`. Any thread. */
MUST_USE bool ticket_key_fetch(ticket_key *key, dcache *farm);
