/* Decides with whom this node syncs and when, and so when it is ready. Internal to the replicator.
 *
 * A node's sources are the live repositories. While none of those is ready, the two members with
 * the lowest ids are sources too, so that peers meet in the same place. A node syncs with each new
 * source, when a source announces news, when a member dies or returns, after a gap, and now and
 * then as a routine check. A source that learns something by a sync announces news. */
#pragma once

#include "dcache/replication/state.h"

void sync_plan_init(sync_plan *plan);

/* Ends every session. */
void sync_plan_stop(sync_plan *plan);

void sync_plan_note_member(replicator *self, member *who);
void sync_plan_forget_member(replicator *self, member *who);

/* Some of that member's writes did not reach us; some of ours were never sent. */
void sync_plan_note_missed(replicator *self, member *who);
void sync_plan_note_unsent(replicator *self);

/* Ends every session too, and then compares everything with the sources. */
void sync_plan_start_over(replicator *self);

void sync_plan_accept(replicator *self, stream *connection);

/* Runs the sessions, begins one that is due, and lowers the deadline to the next. */
void sync_plan_run(replicator *self, uint64_t *deadline_ms);
