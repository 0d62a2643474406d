/* Puts the farm's purges in force on this proxy, and confirms each once it would outlive a crash.
 * It keeps the purge log in the store's note, from a thread of its own. Any thread may call it. */
#pragma once

#include "proxy/cache/variant.h"
#include "proxy/store/store.h"

typedef struct dcache dcache;
typedef struct purger purger;

/* Both wait for the disk. Open it before dcache_start, and close it before the store. */
purger *purger_open(store *objects, dcache *farm);
void purger_close(purger *purges);

/* Whether the purges made while this proxy was away have arrived. Until then, everything stored by
 * an earlier run is doubted. */
bool purger_has_caught_up(const purger *purges);

/* The stamp for a fetch that begins now. */
purge_stamp purger_now(const purger *purges);

purge_verdict purger_judge(const purger *purges, const question *wanted, const variant *stored);

/* Purges a URL on this proxy alone. It is saved with the next purge, or at the close. */
void purger_purge_here(purger *purges, span host, span target);
