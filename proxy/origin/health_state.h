/* What a proxy has learnt of its origins' addresses and their health, as it passes to a successor
 * in an upgrade. docs/internals/handover.md has the format. Main thread. */
#pragma once

#include "proxy/origin/registry.h"

void health_state_save(const origin_registry *registry, buffer *out);

/* Call it once the origins have started. An origin takes the state of one with its URL and the same
 * health check. Reads as far as the state is sound. */
void health_state_load(origin_registry *registry, span state);
