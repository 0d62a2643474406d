/* Requests for confirmation: "is this write in force there?" The host repeats each until it is
 * answered. An answer also tells what the asker could not know: a later version of the record, and
 * members that it has not met. Internal to the replicator. */
#pragma once

#include "dcache/replication/state.h"
#include "proto/replication.pb-c.h"

/* See replicator_ask_in_force. */
void confirmations_ask(replicator *self, span key, record_version version, tier_ticket ticket);

void confirmations_take_request(replicator *self, member *from, const Replica__Note *note);
void confirmations_take_answer(replicator *self, const member *from, const Replica__Note *note);

/* Answers the requests whose writes have come into force. */
void confirmations_run(replicator *self);

/* Drops the requests of one member or, given NULL, of all. */
void confirmations_forget(confirmation_requests *requests, const member *asker);
