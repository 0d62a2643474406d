/* This node's heartbeats. Internal to the communicator. */
#pragma once

#include "communicator/core.h"

/* `key_ids` is room for the result to point into. */
Wire__Heartbeat heartbeat_make(communicator *node, uint32_t key_ids[FARM_KEYS_MAX]);
void heartbeat_send(communicator *node, peer *to);

/* Sends one to every member if it is due, and lowers the deadline to the next. */
void heartbeat_run(communicator *node, uint64_t *deadline_ms);
