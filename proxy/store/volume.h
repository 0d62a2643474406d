/* A volume is the store's part of one disk: records, and the directory that finds them. The records
 * lie in segments, which are equal parts of one file, each written and reclaimed as a whole.
 *
 * One thread, the volume's writer, appends, collects and makes checkpoints. Any of the store's
 * threads may read, and may change or remove slots under `lock`. Workers only ask the tag table. */
#pragma once

#include "base/telemetry/log.h"
#include "proxy/store/block.h"
#include "proxy/store/directory.h"
#include "proxy/store/label.h"

#include <pthread.h>

/* Full-size fragments get segments of their own. They fill them exactly, and those of one body tend
 * to be dropped together. */
typedef enum segment_kind { SEGMENT_MIXED, SEGMENT_WHOLE_FRAGMENTS, SEGMENT_KINDS } segment_kind;

/* Gathers an open segment's records. They are read from here until the segment is closed. */
typedef struct segment_buffer {
    char *bytes;
    size_t segment; /* or SEGMENT_NONE */
    size_t filled, written;
} segment_buffer;

typedef struct volume {
    device *disk;
    volume_label label;

    pthread_mutex_t lock;
    directory index;
    segment_map segments;
    segment_buffer buffers[SEGMENT_KINDS];

    atomic_bool failing;         /* takes no records until a checkpoint succeeds */
    atomic_bool has_unread_sets; /* so removals may be incomplete, and no checkpoint succeeds */
    atomic_bool is_lent;         /* another process may write the files, so this one must not */
    bool has_unsynced_segments, has_unwritten_label, is_discarded;
    log_limit error_log;
} volume;

/* Opens the volume that `label` describes or, with `fresh`, makes it. Takes over the label. A
 * failure is logged, and the volume is to be closed either way.
 *
 * It reads none of the directory. Until the writer has loaded all of that, a set is read when it is
 * first needed; records can be found and removed, but not added. */
MUST_USE bool volume_open(volume *vol, device *disk, volume_label *label, bool fresh);

/* Closes the device too. Writes nothing. */
void volume_close(volume *vol);

void volume_lock(volume *vol);
void volume_unlock(volume *vol);

/* Locks and finds. If the key has no slot, returns false and is not locked. */
MUST_USE bool volume_lock_slot(volume *vol, const store_key *key, record_kind kind, slot *found);

typedef struct volume_record {
    block *holder; /* the caller's to release */
    record found;
    span after; /* the slot's `read_extra` bytes; not verified */
} volume_record;

/* One read of the disk at most. A record that is damaged or unreadable is counted and forgotten. */
MUST_USE bool volume_read(volume *vol, const store_key *key, record_kind kind, volume_record *read);

/* Reads each vector of one set, without its body, and visits it with no lock held. One that is
 * damaged, or whose segment is reused meanwhile, is passed over. */
typedef void record_visitor(const record *found, void *context);
void volume_visit_vectors(volume *vol, uint64_t set, record_visitor *visit, void *context);

/* ---- For the writer ---- */

/* Loads the next run of the directory's sets, with one read at most. */
void volume_load_more(volume *vol);

/* Any thread. */
static inline bool volume_is_loaded(const volume *vol) {
    return directory_is_loaded(&vol->index);
}

segment_kind segment_kind_for(size_t payload_size);
size_t volume_room(const volume *vol, segment_kind kind);

/* Writes out and closes the segment buffer's segment, and opens a free one. */
MUST_USE bool volume_open_segment(volume *vol, segment_kind kind);

/* Under the lock, with room made. Returns the record's place. */
uint64_t volume_append(volume *vol, segment_kind kind, const record *made);

MUST_USE bool volume_read_segment(volume *vol, size_t number, char *into);

/* For the next checkpoint to write. */
void volume_put_note(volume *vol, uint64_t serial, span note);

/* Syncs the segments, then the directory, then the label. The segments that were empty become free.
 */
bool volume_checkpoint(volume *vol);

/* Whether the directory's changed pages take so much memory that a checkpoint is due. */
bool volume_needs_checkpoint(volume *vol);

/* directory_sweep over every set that is loaded. */
void volume_sweep(volume *vol, slot_predicate *should_remove, void *context);

/* Hits change only the tag table. This copies their counters to the directory, for as many sets as
 * it gets to within the limit. */
void volume_save_uses(volume *vol, uint64_t limit_ms);

/* For when removals cannot be made durable: the next start will find nothing here. */
bool volume_discard(volume *vol);
