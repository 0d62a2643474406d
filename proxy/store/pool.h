/* One disk's share of the store: records in arenas, and the directory that finds them.
 *
 * One thread, its writer, appends, collects and makes checkpoints. Any of the store's threads may
 * read, and may change or remove slots under `lock`. Workers only ask the tag table. */
#pragma once

#include "base/telemetry/log.h"
#include "proxy/store/block.h"
#include "proxy/store/directory.h"

#include <pthread.h>

/* Whole fragments have arenas of their own, which they fill exactly and tend to leave together. */
typedef enum stream_kind { STREAM_MIXED, STREAM_WHOLE_FRAGMENTS, STREAM_KINDS } stream_kind;

/* Gathers an open arena's records. They are read from here until the arena is closed. */
typedef struct pool_stream {
    char *bytes;
    size_t arena; /* or ARENA_NONE */
    size_t filled, written;
} pool_stream;

typedef struct pool {
    device *disk;
    pool_label label;

    pthread_mutex_t lock;
    directory index;
    arena_map arenas;
    pool_stream streams[STREAM_KINDS];

    atomic_bool failing; /* takes no records until a checkpoint succeeds */
    bool has_unsynced_arenas, has_unwritten_label, is_discarded;
    log_limit error_log;
} pool;

/* Opens the pool that `label` describes or, with `fresh`, makes it. Takes over the label. A failure
 * is logged, and the pool is to be closed either way. */
MUST_USE bool pool_open(pool *space, device *disk, pool_label *label, bool fresh);

/* Closes the device too. Writes nothing. */
void pool_close(pool *space);

void pool_lock(pool *space);
void pool_unlock(pool *space);

/* Locks and finds. If the key has no slot, returns false and is not locked. */
MUST_USE bool pool_lock_slot(pool *space, const store_key *key, record_kind kind, slot *found);

typedef struct pool_record {
    block *holder; /* the caller's to release */
    record found;
    span after; /* within a vector's reach; unchecked */
} pool_record;

/* One read of the disk at most. A record that is damaged or unreadable is counted and forgotten. */
MUST_USE bool pool_read(pool *space, const store_key *key, record_kind kind, pool_record *read);

/* Reads each vector of one set, without its body, and visits it with no lock held. One that is
 * damaged, or whose arena is reused meanwhile, is passed over. */
typedef void record_visitor(const record *found, void *context);
void pool_visit_vectors(pool *space, uint64_t set, record_visitor *visit, void *context);

/* ---- For the writer ---- */

stream_kind pool_stream_for(size_t payload_size);
size_t pool_room(const pool *space, stream_kind kind);

/* Writes out and closes the stream's arena, and opens a free one. */
MUST_USE bool pool_open_arena(pool *space, stream_kind kind);

/* Under the lock, with room made. Returns the record's place. */
uint64_t pool_append(pool *space, stream_kind kind, const record *made);

MUST_USE bool pool_read_arena(pool *space, size_t number, char *into);

/* For the next checkpoint to write. */
void pool_put_note(pool *space, uint64_t serial, span note);

/* Syncs the arenas, then the directory, then the label. The arenas that were empty become free. */
bool pool_checkpoint(pool *space);

/* Whether changed pages of the directory take so much memory that it is time for one. */
bool pool_needs_checkpoint(pool *space);

/* directory_sweep over every set. */
void pool_sweep(pool *space, slot_judge *doomed, void *context);

/* For when removals cannot be made durable: the next start will find nothing here. */
bool pool_discard(pool *space);
