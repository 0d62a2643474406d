/* What the time stamps in heartbeats tell: the round trip to each member, how far its time of day
 * is from ours, and whether this node's own steady clock has stood still, as it does while a
 * virtual machine is paused or lies in a snapshot. Internal to the communicator. */
#pragma once

#include "communicator/core.h"

/* Stamps a heartbeat, and echoes the stamp of `to` or, if that is NULL, of a few members in turn.
 */
void timing_stamp(communicator *node, Wire__Heartbeat *heartbeat, const peer *to,
                  heartbeat_room *room);

/* For every heartbeat that is new, a stranger's too. */
void timing_take_heartbeat(communicator *node, peer *from, const Wire__Heartbeat *heartbeat);

/* A time that the round trip is known not to exceed. */
void timing_note_round_trip(peer *other, uint64_t sample_ms);

/* Looks for a jump in the time of day. Call it before anything is sealed. */
void timing_check_wall(communicator *node);

/* Ends a doubt whose time is up, and lowers the deadline to that time. */
void timing_run(communicator *node, uint64_t *deadline_ms);
