/* Decides with whom this node syncs and when, and so when it is ready. Internal to the replicator.
 *
 * A node's sources are the live repositories. While none of those is ready, the two members with
 * the lowest ids are sources too, so that peers meet in the same place. A node syncs with each new
 * source, when a source announces news, when a member dies or returns, after a gap, and now and
 * then for no reason. A source that learns something by a sync announces news. */
#pragma once

#include "dcache/replication/replicator.h"
#include "dcache/replication/sync.h"

typedef struct sync_plan {
    bool is_ready;
    farm_source source; /* the best that it has pulled from */
    uint64_t news;
    const char *trouble;

    sync_session *call; /* ours; one at a time */
    member *callee;
    uint64_t call_begun_ms, call_news;
    list answers;

    sync_scope with_sources; /* wanted, and not yet passed on to each */
    uint64_t plan_ms, rest_until_ms, routine_ms;
    unsigned routine_count;
} sync_plan;

void sync_plan_init(sync_plan *plan);

/* Ends every session. */
void sync_plan_stop(sync_plan *plan);

void sync_plan_note_member(replicator *self, member *who);
void sync_plan_forget_member(replicator *self, member *who);

/* Some of that member's writes did not reach us; some of ours were never sent. */
void sync_plan_note_missed(replicator *self, member *who);
void sync_plan_note_unsent(replicator *self);

void sync_plan_accept(replicator *self, stream *wire);

/* Runs the sessions, begins one that is due, and lowers the deadline to the next. */
void sync_plan_run(replicator *self, uint64_t *deadline_ms);
