/* This node's heartbeats. Internal to the communicator. */
#pragma once

#include "communicator/core.h"

/* `to` is NULL unless it is for one peer. */
Wire__Heartbeat heartbeat_make(communicator *node, const peer *to, heartbeat_room *room);
void heartbeat_send(communicator *node, peer *to);

/* Sends one to every member if it is due, and lowers the deadline to the next. */
void heartbeat_run(communicator *node, uint64_t *deadline_ms);
