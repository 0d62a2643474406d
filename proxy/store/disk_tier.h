/* The workers' interface to the disks. Every call returns at once: it asks the tag tables, or
 * queues a job for a disk's threads. A name's key picks one disk, called its home, and all changes
 * to the name go through that disk's queue, in order. */
#pragma once

#include "proxy/store/block.h"
#include "proxy/store/device.h"
#include "proxy/store/key.h"
#include "proxy/store/read_queue.h"
#include "proxy/store/store.h"

typedef struct disk_tier disk_tier;
typedef struct entry entry;

/* Takes over the devices, and gives `owner` the secret of the store that they hold, if any. */
disk_tier *disk_tier_open(store *owner, const store_options *options, device *const *devices);
void disk_tier_close(disk_tier *disk);

store_totals disk_tier_totals(disk_tier *disk);
size_t disk_tier_failing_count(disk_tier *disk);
void disk_tier_write_metrics(disk_tier *disk, buffer *out);

/* Waits, briefly, for the writes that are queued. */
void disk_tier_settle(disk_tier *disk);

/* ---- Reading (disk_reads.c) ---- */

/* False means that no disk has a record with this key. */
bool disk_tier_may_hold(const disk_tier *disk, const store_key *key);

/* disk_tier_load starts to read a name's vector, and reports through names_loaded. Call it only if
 * disk_tier_may_find returns true. */
bool disk_tier_may_find(disk_tier *disk, const store_key *key);
void disk_tier_load(disk_tier *disk, entry *placeholder);

/* The same on the calling thread, which is no worker. Returns what it read, held, or NULL. */
entry *disk_tier_load_now(entry *placeholder);

/* Counts a hit towards keeping the entry's records. */
void disk_tier_credit(disk_tier *disk, entry *hit);

/* One read of a fragment. The object's lock guards the last three fields. Whoever started the read
 * frees it once `done` is set. To abandon it before then, clear `waiter`: the read then frees
 * itself. */
typedef struct fragment_read {
    read_job job;
    store_object *object;
    store_key key;
    size_t index, size;

    loop_task *waiter;
    bool done;
    block *result; /* NULL if the fragment is lost */
} fragment_read;

/* Under the object's lock. NULL if the disk hangs. */
fragment_read *disk_tier_read(disk_tier *disk, store_object *object, size_t index,
                              loop_task *waiter);

/* ---- Writing (disk_writes.c) ---- */

typedef enum disk_pace { DISK_READY, DISK_BUSY, DISK_UNUSABLE } disk_pace;

/* Both concern the home disk of the name with this key. */
disk_pace disk_tier_pace(disk_tier *disk, const store_key *name);
uint64_t disk_tier_largest_object(disk_tier *disk, const store_key *name);

/* How much of all the disks the bodies that are being written may take together. */
uint64_t disk_tier_writing_budget(disk_tier *disk);

/* Call these under the object's lock. A write reports through object_fragment_stored. */
void disk_tier_write_fragment(disk_tier *disk, store_object *object, size_t index);
void disk_tier_pin(disk_tier *disk, const store_key *keys, size_t count, bool being_written);
void disk_tier_unpin(disk_tier *disk, store_object *object, size_t count);

/* Under the name's lock. Holds `changed`, and so keeps it findable, until the disk agrees with it.
 * `written`, unless NULL, is the first alternate's body with its last fragment still to write. */
void disk_tier_write_vector(disk_tier *disk, entry *changed, store_object *written);

/* Queues the emptying of every disk, then counts up the store's generation. */
void disk_tier_clear(disk_tier *disk, _Atomic uint64_t *generation);

span disk_tier_note(const disk_tier *disk);
void disk_tier_sync(disk_tier *disk, const span *note, store_synced *done, void *context);
