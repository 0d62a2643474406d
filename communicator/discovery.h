/* Finds members: greets the seeds, and the members that others know and we do not. Internal to the
 * communicator. */
#pragma once

#include "communicator/core.h"

void discovery_free(discovery *search);

/* Our own greeting came back from this address. */
void discovery_find_self(communicator *node, const address *from);

/* A member's greeting came from this address, which may not be the one that it advertises. */
void discovery_note_answer(communicator *node, const peer *other, const address *from);
void discovery_note_admission(communicator *node, peer *other);
void discovery_note_farewell(communicator *node, const peer *other);

/* Its heartbeat shows that it counts other members than we do. */
void discovery_note_disagreement(communicator *node, peer *other);
void discovery_take_roster(communicator *node, peer *from, const Wire__Roster *roster);

/* Sends the greetings that are due, and lowers the deadline to the next. */
void discovery_run(communicator *node, uint64_t *deadline_ms);
