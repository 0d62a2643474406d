/* Look-ups ("do you have this key?") and requests for confirmation ("is this write in force
 * there?"). Each is a single datagram, repeated until it is answered. Internal to the
 * replicator. */
#pragma once

#include "dcache/replication/state.h"

void lookups_init(lookup_state *lookups);
void lookups_free(lookup_state *lookups);
void lookups_take_note(replicator *self, member *from, span packed);
void lookups_forget_member(replicator *self, const member *who);

/* Asks and answers what is due, and lowers the deadline to the next. */
void lookups_run(replicator *self, uint64_t *deadline_ms);

/* See replicator_look_up. */
void lookups_begin(replicator *self, span key, tier_ticket ticket, uint64_t now_ms);

/* See replicator_ask_in_force. */
void lookups_ask_in_force(replicator *self, span key, record_version version, tier_ticket ticket);
