/* The volumes of one store. A fragment lies in one volume, and vectors in any volume may use it; it
 * is removed when the last of them is. There are no threads here: disk_tier.c runs these calls on
 * its own threads, and the crash simulation runs them one by one. */
#pragma once

#include "proxy/store/pins.h"
#include "proxy/store/volume.h"

typedef struct volume_set {
    volume *volumes;
    size_t count;
    pin_table pins;
    _Atomic uint32_t clock; /* counts the segments filled with new records */

    buffer note; /* as it was on opening */
    uint64_t note_serial;
    bool missed_a_disk; /* one could neither be opened nor marked as outdated */
} volume_set;

/* Takes over the devices, resizes their volumes, and leaves out those that fail. If the disks
 * already hold a store, `secret` is overwritten with that store's secret. `seed` gives new volumes
 * their ids. */
void volume_set_open(volume_set *set, device *const *devices, size_t count, volume_sizing sizing,
                     key_secret *secret, uint64_t seed);
void volume_set_close(volume_set *set);

/* These two need no lock and read no disk. */
bool volume_set_may_hold(const volume_set *set, const store_key *key);
void volume_set_credit(volume_set *set, const store_key *key);

bool volume_set_has_fragment(volume_set *set, const store_key *key);

/* The block's `data` is the fragment. NULL if it is gone, damaged or not of this size. */
block *volume_set_read_fragment(volume_set *set, const store_key *key, size_t size);

/* An alternate begins, or ceases, to use its fragments. Follow the second with volume_set_tidy. */
void volume_set_share(volume_set *set, const vector_item *item);
void volume_set_unshare(volume_set *set, const vector_item *item);

/* Removes those of the item's fragments that nothing uses; pinned ones when their pin goes. */
void volume_set_tidy(volume_set *set, const vector_item *item);
void volume_set_unpin(volume_set *set, const store_key *keys, size_t count);
