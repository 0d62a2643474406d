/* Keeps the expanded form of the AES-GCM keys that were used last. That form is larger than
 * OpenSSL's whole cipher context, so an idle connection holds only its plain key, which is expanded
 * again if it has dropped out of the cache. */
#pragma once

#include "base/provider/ipsec_mb.h"

enum { KEY_CACHE_SLOTS = 256 }; /* for each thread */

/* Used by one thread at a time, which may change. It must not move while `slot` is set, and a copy
 * must have `slot` cleared. */
typedef struct cached_key {
    uint8_t bytes[32];
    size_t size;
    struct key_slot *slot; /* where it was last expanded; another key may be there by now */
} cached_key;

/* The result is valid until key_cache_release, which must come before the thread's next acquire. */
const ipsec_mb_key *key_cache_acquire(cached_key *key);
void key_cache_release(cached_key *key);

/* Wipes the key and its expanded form. */
void key_cache_wipe(cached_key *key);
