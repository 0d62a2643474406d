/* What a proxy takes from its predecessor in an upgrade, and offers to its successor. A process
 * that has no predecessor makes the same calls, which then only open and offer. Main thread. */
#pragma once

#include "proxy/process.h"

/* Takes the records, and with them the node's place in the farm. Call it before making any part
 * that uses them. In a successor it also starts the dcache, since the old process waits for that.
 */
MUST_USE bool handover_take_records(proxy_process *process, const settings *first, fault *why);

/* Opens the cache. It is the one step that cannot be undone whole, so nothing
 * after it may fail. */
MUST_USE bool handover_take_cache(proxy_process *process, const settings *first, fault *why);

/* Takes the origins' health and the rate limits, once the first settings are adopted. */
void handover_take_counts(proxy_process *process);
