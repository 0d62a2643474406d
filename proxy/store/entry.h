/* A name's vector in memory: one allocation, listed in the open directory until a change puts
 * another in its place.
 *
 * An entry with no alternate is one of two things. It may be a tombstone, which hides the disk's
 * copy until a removal has reached the disk. Or, with `loading` set, it is a placeholder on which
 * look-ups wait while the disk's copy is read. */
#pragma once

#include "proxy/store/object.h"
#include "proxy/store/record.h"
#include "proxy/store/s3fifo.h"

typedef struct alternate_details {
    uint64_t identity; /* tells one version from the next, also across a reload from disk */
    uint8_t cost;      /* see retention_cost_class */
} alternate_details;

typedef struct entry entry;

struct entry {
    open_item item;
    store_entry vector;
    store *owner;
    uint64_t generation;
    s3fifo_item rank;
    atomic_bool in_ram_tier;
    _Atomic uint32_t credited_at; /* volume_set's `clock` when a hit was last credited */

    bool loading;
    list waiters; /* of store_lookup, under the slice's lock */

    size_t allocated_bytes;
    alternate_details *details; /* one for each alternate */
    store_alternate alternates[];
};

/* What an entry is made from. It owns nothing. */
typedef struct entry_draft {
    span name;
    size_t count;
    store_alternate alternates[STORE_ALTERNATES_MOST];
    alternate_details details[STORE_ALTERNATES_MOST];
} entry_draft;

/* Does nothing to a full draft. */
void entry_draft_add(entry_draft *draft, store_alternate alternate, alternate_details details);

/* Held by the caller, and not yet listed. */
entry *entry_create(store *owner, const store_key *key, const entry_draft *draft);

/* From what the disk holds. `first_body`, unless NULL, came in the same read. */
entry *entry_from_record(store *owner, const store_key *key, const vector_record *stored,
                         block *first_body);

/* `stored` points into the entry. */
void entry_to_record(const entry *source, vector_record *stored);

static inline entry *entry_of(const store_entry *vector) {
    return CONTAINER_OF(vector, entry, vector);
}

static inline entry *entry_hold(entry *held) {
    open_item_hold(&held->item);
    return held;
}

/* Accepts NULL. Never under a lock. */
void entry_release(entry *held);

/* Whether it has been neither replaced nor cleared away. */
static inline bool entry_is_current(const entry *checked) {
    return atomic_load(&checked->item.listed) &&
           checked->generation == atomic_load(&checked->owner->generation);
}
