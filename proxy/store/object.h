/* A body in memory: the keys of its fragments, and the blocks of those that are in memory. Its
 * writer (writer.c), its readers (reader.c) and the disk's threads share it, under its lock. */
#pragma once

#include "proxy/store/block.h"
#include "proxy/store/state.h"

typedef enum object_state { OBJECT_WRITING, OBJECT_WHOLE, OBJECT_ABORTED } object_state;

struct store_object {
    open_item item; /* under the object key, once it is whole */
    store *owner;

    /* Whole, with every block at hand. Nothing changes any more, so readers need no lock. */
    atomic_bool resident;
    atomic_bool lost; /* the disk could not give a fragment */

    /* Under the RAM tier's lock: how many alternates in the tier use this body, and whether its
     * size is part of the tier's totals. Once the last has gone, that size is part of the budget's
     * `unkept_bytes` instead, for as long as a reader holds the body. */
    uint32_t ram_tier_shares;
    bool ram_tier_counted;

    store_key home; /* a name key: its disk does this object's work, in order */

    pthread_mutex_t lock;
    object_state state;
    uint64_t size; /* so far */

    /* Where it is being stored. With neither, it only passes through to its open readers. */
    bool to_memory, to_disk;
    uint64_t charged_bytes;
    bool is_unkept; /* it was written here, and memory does not keep it, or not yet */

    store_key *keys;
    block **blocks;
    size_t count, capacity;
    size_t keyed;   /* this many have their key */
    size_t stored;  /* this many are on disk */
    size_t dropped; /* this many have had their block released */
    size_t pinned;  /* this many are safe from collection */
    size_t missing; /* blocks to go until a body from the disk is resident */

    list readers;
    bool has_writer;
    loop_task *stalled_writer;

    store_key only_key; /* most bodies have one fragment, and need no arrays */
    block *only_block;
};

/* Empty and being written; held by the caller. */
store_object *object_create(store *owner, const store_key *home);

/* A whole body that lies on disk: the one that is already open, if there is one. */
store_object *object_from_keys(store *owner, const store_key *home, uint64_t size,
                               const store_key *keys);

/* Lists a body that has just become whole. Returns, held, the object to use for it from now on:
 * an equal one that is already resident, or else this one. */
store_object *object_share(store_object *object);

/* The size that the RAM tier's eviction policy counts for this body. */
uint64_t object_weight(store_object *object);

/* False once a fragment is neither at hand nor on disk. Reads no disk. */
bool object_is_available(store_object *object);

/* From the disk's threads. The first keeps a fragment that was read, if the object is meant to be
 * resident; the second reports on a fragment that was to be written. */
void object_offer_fragment(store_object *object, size_t index, block *fragment);
void object_fragment_stored(store_object *object, size_t index, bool stored);

/* The rest is called under the object's lock. */

/* Of a fragment that has its key. */
static inline size_t object_fragment_size(const store_object *object, size_t index) {
    return index + 1 < object->count ? FRAGMENT_SIZE
                                     : (size_t)(object->size - index * FRAGMENT_SIZE);
}

void object_reserve_fragments(store_object *object, size_t count);
void object_wake_readers(store_object *object);

/* Counts blocks against the memory budget, until they are dropped or the object is freed. */
void object_charge(store_object *object, uint64_t bytes);
void object_refund(store_object *object, uint64_t bytes);

/* For a body that memory keeps from now on: it ceases to count against the writers' budget. */
void object_mark_kept(store_object *object);

/* Gives up on keeping the body in memory. */
void object_leave_memory(store_object *object);

/* Lets go of the blocks that nobody needs from memory any more, and wakes a stalled writer. */
void object_drop_blocks(store_object *object);

/* Pins the fragments while there is a writer or a reader, and unpins them afterwards. */
void object_update_pins(store_object *object);
