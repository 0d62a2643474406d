/* Puts the farm's purges in force on this proxy, and confirms each once it would outlive a crash.
 * A thread of its own keeps the purge log in the store's note, and frees what was purged. Any
 * thread may call it. */
#pragma once

#include "proxy/cache/variant.h"
#include "proxy/store/store.h"

typedef struct dcache dcache;
typedef struct purger purger;

/* Both wait for the disk. Open it before dcache_start, and close it before the store. The
 * note is the one that came with the store's objects. */
purger *purger_open(store *storage, dcache *farm, span saved_note);
void purger_close(purger *purges);

/* The note as it would be saved now, for another process that gets the objects. */
void purger_append_note(purger *purges, buffer *note);

/* The stamp for a fetch that begins now. */
purge_stamp purger_now(const purger *purges);

/* For an object from a peer: a stamp that every purge since this monotonic time can outdate, and
 * purge_follower_digest. */
purge_stamp purger_stamp_at(purger *purges, int64_t moment_ms);
uint64_t purger_digest(const purger *purges);

/* Objects stored by an earlier run are doubted until this proxy has received the purges that it
 * missed while it was down. They must come from a source at least as complete as the one that the
 * last run reached. Being ready is not enough, since a proxy also becomes ready when nobody
 * answers. */
purge_verdict purger_judge(const purger *purges, const cache_lookup *lookup, const variant *stored);

/* The same for an object that was found in the store. Writes to other URLs seldom put it in doubt,
 * however many there are. For that, call purger_track before the last purger_judge of each response
 * that is stored. */
purge_verdict purger_judge_stored(const purger *purges, const cache_lookup *lookup,
                                  const variant *stored);
void purger_track(purger *purges, const cache_lookup *lookup, const variant *stored);

/* Outdates this proxy's objects of a URL. Those whose names have no extras (see key.h) are caught
 * only while the write is remembered, so remove them by name too. With `has_extras` the write is
 * saved within a few seconds, and otherwise with whatever is saved next. */
void purger_note_write(purger *purges, span host, span target, bool has_extras);
