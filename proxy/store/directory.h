/* A volume's directory: where the record with each key lies. It is a set-associative table in a
 * mapped file, so its cold parts stay on disk. Changes stay in memory until a checkpoint writes the
 * changed pages. Each set is one sector with a checksum; a damaged one is forgotten.
 *
 * Used under the volume's lock, and never by a worker: a page fault may wait for the disk. */
#pragma once

#include "proxy/store/record.h"
#include "proxy/store/segment_map.h"
#include "proxy/store/tag_table.h"

#define SHARES_MOST 255 /* a count that reaches this is never lowered */
#define READ_EXTRA_UNIT KIB
#define READ_EXTRA_MOST 255
#define PAYLOAD_MOST (MIB - 1)

typedef struct slot {
    uint64_t set;
    size_t way;
    uint16_t tag;
    uint32_t remainder; /* more bits of the key */

    record_kind kind;
    uint64_t place;
    size_t size;    /* of the payload */
    uint16_t check; /* see slot_check */
    uint8_t uses, cost;
    uint8_t shares;     /* a fragment: the alternates that use it; a vector: the alternates in it */
    uint8_t read_extra; /* a vector: the KiB behind it that hold its small body */
} slot;

/* Some bits of the record's checksum. Its slot keeps them, to tell this version of the record from
 * any other. */
static inline uint16_t slot_check(const record *stored) {
    return stored->checksum & 0xfff;
}

typedef struct directory {
    tag_table tags;
    segment_map *segments;
    uint64_t salt;
    char *sets;
    _Atomic uint64_t objects, stored_bytes; /* may be read without the lock */

    size_t page_size, page_count, changed_count;
    bool *changed; /* for each page */
} directory;

/* Maps the directory. Unless it `is_blank`, reads it once through to fill the tag table and
 * `segments`. */
MUST_USE bool directory_open(directory *index, device *disk, uint64_t salt, segment_map *segments,
                             bool is_blank);
void directory_close(directory *index);

/* Faults in the key's set. Call it before locking, so that others need not wait for that. */
void directory_touch(const directory *index, const store_key *key);

MUST_USE bool directory_find(directory *index, const store_key *key, record_kind kind, slot *found);

/* Fills `slots` with those of one set that are of this kind, and returns how many. */
size_t directory_list(directory *index, uint64_t set, record_kind kind, slot slots[SET_WAYS]);

/* Adds a slot for a key that has none. In a full set it replaces the one least used. */
void directory_insert(directory *index, const store_key *key, slot added);

/* The lock must have been held without a break since the slot was found. */
void directory_replace(directory *index, const slot *found, slot added);
void directory_update(directory *index, const slot *changed);
void directory_remove(directory *index, const slot *found);

/* Removes the slots of one set for which `should_remove` returns true. It may also modify a slot
 * that it keeps. */
typedef bool slot_predicate(slot *candidate, void *context);
void directory_sweep(directory *index, uint64_t set, slot_predicate *should_remove, void *context);

/* Brings a run of sets, from the first occupied one at or after `set`, into the page cache with one
 * read: through the mapping each page would cost a read of its own. Needs no lock. Returns the end
 * of the run. */
uint64_t directory_read_ahead(const directory *index, device *disk, uint64_t set);

/* Copies the next run of changed pages, from page `*page` on, into `out`, and marks them unchanged.
 * Returns how many, with `*page` at the first; 0 at the end. */
size_t directory_take_changes(directory *index, size_t *page, buffer *out);
void directory_mark_changed(directory *index, size_t page, size_t count);
