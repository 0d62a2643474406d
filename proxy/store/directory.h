/* A volume's directory: where the record with each key lies. It is a set-associative table in a
 * mapped file, so its cold parts stay on disk. Changes stay in memory until a checkpoint writes the
 * changed pages. Each set is one sector with a checksum; a damaged one is forgotten.
 *
 * Used under the volume's lock, and never by a worker: a page fault may wait for the disk. */
#pragma once

#include "proxy/store/device.h"
#include "proxy/store/segment_map.h"
#include "proxy/store/tag_table.h"

/* How many sets are read at once. */
#define DIRECTORY_RUN_SETS ((uint64_t)512)

typedef struct directory {
    tag_table tags;
    segment_map *segments;
    uint64_t salt;
    char *sets;
    _Atomic uint64_t objects, stored_bytes; /* may be read without the lock */

    size_t page_size, page_count, changed_count;
    bool *changed; /* for each page */
} directory;

/* Maps the directory, and reads none of it. Unless it `is_blank`, a set seems empty until it has
 * been loaded into the tag table and `segments`. */
MUST_USE bool directory_open(directory *index, device *disk, uint64_t salt, segment_map *segments,
                             bool is_blank);
void directory_close(directory *index);

/* Loads one set ahead of its turn, from bytes that were read from the file. Does nothing if it is
 * loaded already. */
void directory_load_set(directory *index, uint64_t set, const char *bytes);

/* The same for the next `count` sets in turn. With `bytes` NULL they are taken to be blank. */
void directory_load_next(directory *index, uint64_t count, const char *bytes);

/* Until then `segments` shows as free some that are not, so no record may be added. Any thread. */
static inline bool directory_is_loaded(const directory *index) {
    return index->tags.loaded_count == index->tags.set_count;
}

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

/* Brings a run of sets into the page cache with one read: through the mapping each page would cost
 * a read of its own. Needs no lock. Returns the first of them that is occupied, or else `end`. */
uint64_t directory_read_ahead(const directory *index, device *disk, uint64_t set, uint64_t end);

/* Copies the next run of changed pages, from page `*page` on, into `out`, and marks them unchanged.
 * Returns how many, with `*page` at the first; 0 at the end. */
size_t directory_take_changes(directory *index, size_t *page, buffer *out);
void directory_mark_changed(directory *index, size_t page, size_t count);
