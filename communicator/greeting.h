/* Sends a Hello, which introduces this node or probes a quiet member. Internal to the
 * communicator. */
#pragma once

#include "communicator/core.h"

/* To a peer or, if that is NULL, to whoever has `at`. For `attempt` see core_send_to_address. */
void greeting_send(communicator *node, peer *to, const address *at, unsigned attempt,
                   bool wants_answer);

/* Asks for an answer. */
void greeting_send_to_address(communicator *node, const address *to, unsigned attempt);
