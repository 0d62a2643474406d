/* The pools of one store. A fragment lies in one of them and serves vectors in any; it goes when
 * the last of those does. There are no threads here: disk_tier.c runs these calls on its own, and
 * the crash simulation runs them one by one. */
#pragma once

#include "proxy/store/pins.h"
#include "proxy/store/pool.h"

typedef struct pool_set {
    pool *pools;
    size_t count;
    pin_table pins;
    _Atomic uint32_t clock; /* counts the arenas filled with new records */

    buffer note; /* as it was on opening */
    uint64_t note_serial;
    bool missed_a_disk; /* one could neither be opened nor marked as outdated */
} pool_set;

/* Takes over the devices, and leaves out those that fail. If the disks hold a store, `secret` is
 * replaced by its. `seed` gives new pools their ids. */
void pool_set_open(pool_set *set, device *const *devices, size_t count, pool_shape shape,
                   key_secret *secret, uint64_t seed);
void pool_set_close(pool_set *set);

/* These two need no lock and read no disk. */
bool pool_set_may_hold(const pool_set *set, const store_key *key);
void pool_set_credit(pool_set *set, const store_key *key);

bool pool_set_has_fragment(pool_set *set, const store_key *key);

/* The block's `data` is the fragment. NULL if it is gone, damaged or not of this size. */
block *pool_set_read_fragment(pool_set *set, const store_key *key, size_t size);

/* An alternate begins, or ceases, to use its fragments. Follow the second with pool_set_tidy. */
void pool_set_share(pool_set *set, const vector_item *item);
void pool_set_unshare(pool_set *set, const vector_item *item);

/* Removes those of the item's fragments that nothing uses; pinned ones when their pin goes. */
void pool_set_tidy(pool_set *set, const vector_item *item);
void pool_set_unpin(pool_set *set, const store_key *keys, size_t count);
