/* Keeps a node's records, and its place in the farm, across an upgrade. Main thread.
 *
 * The old process copies its table to the successor, and then falls silent in the farm. From there
 * on the successor is its second tier, and tells it of revocations and purges until it exits. */
#pragma once

#include "base/runtime/service.h"
#include "dcache/dcache.h"

/* Offers the records to successors. In a successor, also blocks until it has the predecessor's, and
 * that one has let go of the farm's sockets and its journal. Call it once the table is otherwise
 * untouched, and dcache_start soon after. Fails if they do not fit. */
MUST_USE bool dcache_join_upgrades(dcache *farm, service *running, fault *why);

/* Whether the table was copied from a predecessor. It is not if the two share no farm key. */
bool dcache_was_inherited(const dcache *farm);
