/* What the files of this folder share of a store.
 *
 * Locks are taken in this order: a slice of `names`, a slice of `bodies`, an object, then either a
 * disk's queue or the pins. The RAM tier's lock is never held with another. */
#pragma once

#include "proxy/store/memory_budget.h"
#include "proxy/store/open_directory.h"
#include "proxy/store/store.h"

struct store {
    key_secret secret;
    struct disk_tier *disk; /* NULL in memory alone */

    /* store_clear counts this up, which outdates every entry at once. */
    _Atomic uint64_t generation;

    /* For the next alternate. It starts at random, so that it repeats none that a disk holds. */
    _Atomic uint64_t next_identity;

    uint64_t largest_in_memory;   /* a body that only memory would keep */
    uint64_t largest_beside_disk; /* a body that memory keeps though a disk has it */
    uint64_t largest_object;
    uint64_t disk_timeout_ms;

    /* The room on the disks that open writers have claimed. Collection cannot free it. */
    _Atomic uint64_t claimed_disk_bytes;

    open_directory names;  /* of entries */
    open_directory bodies; /* of whole objects */
    memory_budget memory;
    struct ram_tier *ram;
};

/* store_open, on devices that the caller made: one for each of the options' paths. Takes them
 * over. */
struct device;
store *store_open_on(const store_options *options, struct device *const *devices);
