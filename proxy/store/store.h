/* The object store: a name finds a vector of alternates, each opaque metadata and a body. It deals
 * in bytes and knows no HTTP. It may forget anything, but never gives wrong bytes.
 *
 * Any thread may call anything here, and only store_open, store_close, store_measure and
 * store_sweep_disk wait. A look-up, reader or writer belongs to the thread that started it. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/fault.h"
#include "proxy/message/body.h"
#include "proxy/store/limits.h"
#include "proxy/store/options.h"

#define STORE_SIZE_UNKNOWN UINT64_MAX

typedef struct store store;

/* Fails if another process has a folder open, or a folder cannot be made. A disk that is full or
 * failing is logged and left out instead. Copies what it needs of `options`. */
store *store_open(const store_options *options, fault *why);

/* Writes everything out. Every entry, object, look-up, reader and writer must have been let go. */
void store_close(store *objects);

/* How many disks are bypassed because they are full, fail or hang. */
size_t store_failing_disks(store *objects);

typedef struct store_totals {
    uint64_t objects;      /* alternates */
    uint64_t stored_bytes; /* of bodies, equal ones counted once */
} store_totals;

/* Blocks briefly so that queued writes are counted. Do not call it on a worker. */
store_totals store_measure(store *objects);

/* Appends the gauges that are worked out on request. */
void store_write_metrics(store *objects, buffer *out);

/* ---- Finding ---- */

/* A body, whole or still being written. It is reference-counted: it lasts while its entry or writer
 * does, or from store_object_hold to store_object_release. */
typedef struct store_object store_object;

void store_object_hold(store_object *object);
void store_object_release(store_object *object);

/* Whether a reader that opens from now on could fail with `lost` set, because it needs a disk or
 * falls behind the writer. */
bool store_object_may_be_lost(const store_object *object);

/* Equal for equal bodies of one store, also across restarts. No client can make two collide. */
typedef struct store_digest {
    uint8_t bytes[16];
} store_digest;

/* Fails on a body that is empty, is not whole yet, or only passed through. */
MUST_USE bool store_object_digest(store_object *object, store_digest *digest);

typedef struct store_alternate {
    span metadata; /* aligned to 8 bytes */
    store_object *object;
    uint64_t size; /* of the body */
} store_alternate;

/* A name's vector as it was at one moment. Immutable and reference-counted. */
typedef struct store_entry {
    span name;
    const store_alternate *alternates; /* newest first */
    size_t count;                      /* at least 1 */
} store_entry;

void store_entry_hold(const store_entry *vector);
void store_entry_release(const store_entry *vector);

typedef enum store_result { STORE_FOUND, STORE_MISSING, STORE_WAIT } store_result;

/* The caller embeds this and zeroes it. The fields are private to the store. */
typedef struct store_lookup {
    struct open_slice *slice;
    const store_entry *found;
    loop_task *waiter;
    loop_timer timeout;
    list link;
} store_lookup;

/* On STORE_FOUND the caller must release `*found`. On STORE_WAIT the disk is being read and
 * `waiter` will be posted: call again with the same arguments, whenever it runs, until the answer
 * is another. A disk that takes too long gives STORE_MISSING. `lookup` is then ready for reuse. */
store_result store_find(store *objects, span name, store_lookup *lookup, loop_task *waiter,
                        const store_entry **found);

/* Gives up a look-up, if one is waiting. `waiter` is not posted after this returns. */
void store_lookup_cancel(store_lookup *lookup);

/* Looks in memory alone, and counts as no use. The result is NULL, or to be released. */
const store_entry *store_peek(store *objects, span name);

/* ---- Reading ---- */

/* Lies inside its caller, who pulls `body` and may read `offset` and `lost`. PULL_FAILED means that
 * the writer gave up or, with `lost` set, that the disk could not give the bytes from `offset` on;
 * if they are gone for good, the store forgets the object. So peek once before sending a head. */
typedef struct store_reader {
    body body;
    uint64_t offset;
    bool lost;

    store_object *object;
    uint64_t end;
    bool attached, waiting;
    bool may_be_left, is_left; /* see store_reader_allow_loss */
    size_t needed;             /* the first fragment that it has yet to take */
    struct block *block;       /* the fragment that holds `offset`, once it is at hand */
    span ready;
    struct fragment_read *fetch;
    loop_timer timeout; /* for `fetch` */
    loop_task wake;
    list link;
} store_reader;

/* Reads `size` bytes from `offset`, or fewer if the body ends first; STORE_SIZE_UNKNOWN reads to
 * the end. The caller keeps `object` alive until it closes the reader. Fails, leaving nothing to
 * close, only on an object whose writer has given up, or that is passing through (see below) and
 * has let those bytes go. */
MUST_USE bool store_reader_open(store_reader *reader, store_object *object, event_loop *loop,
                                uint64_t offset, uint64_t size);

/* Says that the caller can get the rest elsewhere. If the object is passing through and this reader
 * holds the others up, it then fails with `lost` set. */
void store_reader_allow_loss(store_reader *reader);

/* Does nothing the second time, or if the reader is all zero. */
void store_reader_close(store_reader *reader);

/* ---- Writing ---- */

/* Readers on any thread may follow a writer, each at its own pace. If the body proves too large,
 * other writers have used up the room that all share, or the disk fails, the object passes through
 * instead: it will not be kept, its open readers still get every byte, and the slowest of them
 * paces the writer, unless it allows a loss. */
typedef struct store_writer store_writer;

/* NULL if a body of `size`, which may be STORE_SIZE_UNKNOWN, cannot be kept. */
store_writer *store_writer_open(store *objects, span name, uint64_t size, loop_task *producer);
store_object *store_writer_object(store_writer *writer);

/* For a body that is only to be handed to its readers: it passes through from the start. */
store_writer *store_writer_open_passing(store *objects, uint64_t size, loop_task *producer);

/* About the size of the largest body that store_writer_open accepts at present. */
uint64_t store_largest_body(store *objects);

/* Returns how many bytes it took. If that is fewer than all, `producer` will run when there is
 * room. Bytes beyond a declared size are the caller's bug. */
MUST_USE size_t store_writer_write(store_writer *writer, span bytes);

bool store_writer_has_readers(store_writer *writer);

/* True once the object is passing through and has no reader: nobody wants the rest. */
bool store_writer_is_unwanted(store_writer *writer);

/* Says whether an alternate stays in its vector. Runs under a lock: it must not call the store. */
typedef bool store_filter(const store_alternate *old, void *context);

typedef struct store_version {
    span metadata;      /* copied */
    uint64_t fetch_ms;  /* what a miss costs, for collection */
    store_filter *keep; /* NULL keeps no older alternate */
    void *context;
} store_version;

/* Ends the body and frees the writer. The new alternate goes in front of those that `keep` leaves,
 * and is findable before any reader gets the last byte or the end. Older alternates are known only
 * while their vector is in memory: hold the entry that was found until this call.
 *
 * With `version` NULL the readers get a whole body and nothing is kept. Returns whether it was. */
bool store_writer_commit(store_writer *writer, const store_version *version);

/* Frees the writer. Its readers get what was written, then PULL_FAILED. */
void store_writer_abort(store_writer *writer);

/* The same, but only if it has no reader, so that it cuts nobody short. Returns whether it did. */
MUST_USE bool store_writer_abort_if_unread(store_writer *writer);

/* ---- Changing ---- */

/* Gives `alternate`, one of `vector`'s, new metadata and leaves its body alone. Does nothing and
 * returns false if it has since been replaced or removed. */
bool store_refresh(store *objects, const store_entry *vector, const store_alternate *alternate,
                   span metadata);

/* Drops the alternates of the name's present vector that `keep` refuses. */
void store_prune(store *objects, const store_entry *vector, store_filter *keep, void *context);

/* No look-up that starts after one of these calls finds what it removed. Open readers go on, and a
 * writer that commits later still adds its alternate. Clearing takes constant time: it leaves the
 * memory to a sweep, or to eviction. */
void store_remove(store *objects, span name);
void store_clear(store *objects);

/* ---- Sweeping ---- */

/* Says whether an alternate stays. May run under a lock: it must not call the store. */
typedef bool store_sieve(span name, span metadata, void *context);

/* In one of the STORE_PARTS parts of memory, frees what was cleared and drops what `keep` refuses.
 * Returns how many names it asked about. */
size_t store_sweep_memory(store *objects, size_t part, store_sieve *keep, void *context);

/* A part of the disks takes some tens of reads at most. There are none in memory alone. */
uint64_t store_disk_parts(const store *objects);

/* Drops what `keep` refuses in one part. False, with nothing done, if its disk is behind, hangs,
 * or is still reading its directory. */
MUST_USE bool store_sweep_disk(store *objects, uint64_t part, store_sieve *keep, void *context);

/* ---- Durability ---- */

/* The note is a short string of the caller's that store_sync saves with the objects. This returns
 * it as it was on disk when the store opened; empty if there was none. After a restart, any object
 * that is found comes with a note at least as new as the last one reported durable. */
span store_note(const store *objects);

/* Runs on a thread of the store's, or inside the call. `durable` is false if a disk
 * failed and could not be marked as outdated either. */
typedef void store_synced(void *context, bool durable);

/* Syncs now. `done`, which may be NULL, runs once every earlier change would outlive a crash, at
 * the latest in store_close. `note`, unless NULL, replaces the caller's note, and reaches the disk
 * only after those changes. Calls that come close together share one sync. */
void store_sync(store *objects, const span *note, store_synced *done, void *context);
