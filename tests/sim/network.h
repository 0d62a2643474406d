/* The made-up network between a world's nodes. For world.c. */
#pragma once

#include "tests/sim/world.h"

communicator_ports network_ports(sim_node *node);
address network_group(const world *farm);

/* Hands the node what its socket holds, up to one batch. Returns how many datagrams that was. */
size_t network_deliver(sim_node *node);

/* Call it after a node has run, to move what it wrote to its streams. */
void network_stir(sim_node *node);

/* Empties its socket and destroys its streams. Their other ends see a reset, or else silence. */
void network_unplug(sim_node *node, bool resets);

/* Frees what an event that will never happen holds. */
void network_abandon(world_action *action, void *subject);
void network_free(world *farm);
