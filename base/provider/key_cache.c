#include "base/provider/key_cache.h"

#include <stdatomic.h>

/* Each thread fills a group of slots of its own, which so stays in its core's cache; beyond this
 * many threads they share. A group takes memory only once it is used. */
enum { GROUP_COUNT = 16 };

/* A slot belongs to no thread: a key may be used or wiped on another than the one that expanded it.
 * Whoever sets `owner` to LOCKED has the slot to itself. */
typedef struct key_slot {
    _Atomic(const cached_key *) owner; /* NULL if the slot is empty */
    ipsec_mb_key expanded;
} key_slot;

static const cached_key no_key;
#define LOCKED (&no_key)

static key_slot groups[GROUP_COUNT][KEY_CACHE_SLOTS];
static atomic_size_t threads_seen;
static _Thread_local key_slot *own_group;
static _Thread_local size_t next_to_evict;

static bool lock_if_owned(key_slot *slot, const cached_key *owner) {
    return atomic_compare_exchange_strong_explicit(&slot->owner, &owner, LOCKED,
                                                   memory_order_acquire, memory_order_relaxed);
}

/* Returns an empty slot, locked. A thread locks one slot at a time, so this seldom skips any. */
static key_slot *evict(void) {
    if (!own_group)
        own_group = groups[atomic_fetch_add(&threads_seen, 1) % GROUP_COUNT];
    while (true) {
        key_slot *slot = &own_group[next_to_evict++ % KEY_CACHE_SLOTS];
        const cached_key *owner = atomic_load_explicit(&slot->owner, memory_order_relaxed);
        if (owner == LOCKED || !lock_if_owned(slot, owner))
            continue;
        if (owner) /* a shorter key would not overwrite all of it */
            explicit_bzero(&slot->expanded, sizeof slot->expanded);
        return slot;
    }
}

const ipsec_mb_key *key_cache_acquire(cached_key *key) {
    if (!key->slot || !lock_if_owned(key->slot, key)) {
        key->slot = evict();
        ipsec_mb_expand(&key->slot->expanded, span_make(key->bytes, key->size));
    }
    return &key->slot->expanded;
}

void key_cache_release(cached_key *key) {
    atomic_store_explicit(&key->slot->owner, key, memory_order_release);
}

void key_cache_wipe(cached_key *key) {
    if (key->slot && lock_if_owned(key->slot, key)) {
        explicit_bzero(&key->slot->expanded, sizeof key->slot->expanded);
        atomic_store_explicit(&key->slot->owner, NULL, memory_order_release);
    }
    key->slot = NULL;
    explicit_bzero(key->bytes, sizeof key->bytes);
}
