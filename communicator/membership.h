/* Who belongs to the farm, and who is alive. Internal to the communicator.
 *
 * A sealed datagram may be a replay. So its sender is called a stranger, and is ignored, until
 * it has echoed a challenge of ours. */
#pragma once

#include "communicator/core.h"

void membership_notice_stranger(communicator *node, peer *stranger);

/* Takes a stranger's datagram, and greets or admits it. */
void membership_meet(communicator *node, peer *stranger, const envelope *header,
                     const Wire__Datagram *body, const address *from);

/* Frees the peer. */
void membership_forget(communicator *node, peer *other);

/* For every datagram from a member, before it is handed out. */
void membership_hear(communicator *node, peer *from, lane way);
void membership_take_heartbeat(communicator *node, peer *from, const Wire__Heartbeat *heartbeat);
void membership_take_probe(communicator *node, peer *from, const Wire__Hello *hello);
void membership_take_farewell(communicator *node, peer *from);

/* Does what is due, and lowers the deadline to the next. */
void membership_check(communicator *node, uint64_t *deadline_ms);
