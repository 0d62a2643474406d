/* Look-ups: "do you have this key?" Each is a single datagram, repeated until it is answered.
 * Internal to the replicator. */
#pragma once

#include "dcache/replication/state.h"
#include "proto/replication.pb-c.h"

void lookups_init(lookup_state *lookups);
void lookups_free(lookup_state *lookups);
void lookups_take_note(replicator *self, member *from, const Replica__Note *note);
void lookups_forget_member(replicator *self, const member *who);

/* Asks what is due, and lowers the deadline to the next. */
void lookups_run(replicator *self, uint64_t *deadline_ms);

/* See replicator_look_up. */
void lookups_begin(replicator *self, span key, tier_ticket ticket, uint64_t now_ms);
