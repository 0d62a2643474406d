/* Brings two tables into agreement over a stream, while writes go on. The caller compares digests,
 * pulls the slices that differ, compares again, and pushes those that still do. A pushed record
 * that is out of date is answered with the later one. Both sides merge by version, so nothing is
 * lost whichever is behind. No I/O; internal to the replicator. */
#pragma once

#include "base/core/list.h"
#include "communicator/communicator.h"
#include "communicator/decoder.h"
#include "dcache/records/table.h"

enum { SYNC_DIGEST_COUNT = TABLE_SLICES * RECORD_CLASS_COUNT };

/* Sets of TABLE_CLASS_BIT, which are repaired wherever they differ, though after an eviction their
 * digests never agree. Any other class that both nodes hold whole is repaired too, in the slices
 * where writes under way cannot be the cause. */
typedef struct sync_scope {
    unsigned pull;
    unsigned push; /* and pull too, where this node holds the class whole */
} sync_scope;

typedef enum sync_phase {
    SYNC_OPENING,
    SYNC_COMPARING, /* the caller's */
    SYNC_PULLING,
    SYNC_PUSHING,
    SYNC_CONFIRMING,
    SYNC_LISTENING, /* the other side's */
    SYNC_SENDING,
    SYNC_DONE, /* the three ends */
    SYNC_REFUSED_BUSY,
    SYNC_FAILED,
} sync_phase;

typedef struct sync_session {
    list link; /* its owner's */
    stream *connection;
    record_table *table;
    uint64_t own_id, stamp; /* for what it sends in this run */
    bool is_caller, calls_repository;
    sync_scope scope;

    sync_phase phase;
    const char *failure;
    bool has_pulled;
    uint64_t stored_count;
    bool has_overflowed;     /* it was sent state for which the table has no room */
    unsigned stored_classes; /* since the owner last cleared it */

    uint64_t progress_ms, compare_ms; /* the latter 0 unless a comparison waits to be repeated */
    uint64_t worked_ms;               /* its age, less the times when it stood still */
    unsigned comparisons_left;
    uint8_t differing[TABLE_SLICES]; /* classes, for each slice */
    uint8_t steady[TABLE_SLICES];    /* those that differed by the same amount twice running */
    uint64_t differences[SYNC_DIGEST_COUNT];
    table_walk walk;
    buffer records;
    decoder scratch;
} sync_session;

/* What the session needs to know of its node on each run. */
typedef struct sync_context {
    uint64_t now_ms;
    unsigned whole_classes;
    communicator *net; /* for time stamps */
    bool is_urgent;    /* the caller is not ready yet, so it wastes no time on making sure */
    bool is_busy;      /* a caller that begins now is sent away */
} sync_context;

/* Each takes over the stream. */
sync_session *sync_call(stream *connection, record_table *table, sync_scope scope,
                        bool calls_repository, uint64_t now_ms);
sync_session *sync_answer(stream *connection, record_table *table, uint64_t now_ms);
void sync_destroy(sync_session *session);

/* Does a bounded amount of work, and lowers the deadline to when there may be more. */
void sync_run(sync_session *session, const sync_context *node, uint64_t *deadline_ms);

static inline bool sync_has_ended(const sync_session *session) {
    return session->phase >= SYNC_DONE;
}
