/* One member's numbered datagrams: puts them in order, asks for the lost ones, joins the pieces and
 * acknowledges. Internal to the communicator. */
#pragma once

#include "communicator/core.h"

/* Gives up on everything before `number`. */
void inbox_start_at(communicator *node, peer *from, uint64_t number);

/* Frees what waits for a gap to fill. It can be asked for again. */
void inbox_drop_held(inbox *in);
void inbox_free(inbox *in);

void inbox_take(communicator *node, peer *from, const Wire__Data *data);

/* What a heartbeat says. */
void inbox_learn(communicator *node, peer *from, uint64_t oldest, uint64_t last);

/* Sends the ACK and the NACK that are due, and lowers the deadline to the next. */
void inbox_run(communicator *node, peer *from, uint64_t *deadline_ms);
