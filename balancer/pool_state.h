/* What a balancer has learnt of its backends, as it passes to a successor in an upgrade: their
 * health, their ramps, and who owns each bucket. docs/internals/handover.md has the format. */
#pragma once

#include "balancer/pool.h"

void pool_state_save(const backend_pool *pool, buffer *out);

/* Call it when the pool's first checks have ended. A backend that has just failed its check stays
 * down, and one that the state lacks joins as in a reload. False, with nothing changed, if the
 * state is damaged. */
MUST_USE bool pool_state_load(backend_pool *pool, span state);
