/* The fragments that an open reader or writer depends on. Collection moves these and never drops
 * them. Any thread; its lock is never held over I/O. */
#pragma once

#include "base/core/hash_map.h"
#include "proxy/store/key.h"

#include <pthread.h>

typedef struct pin_table {
    pthread_mutex_t lock;
    hash_map pins;
    _Atomic uint64_t released_count; /* rises whenever a fragment loses its last pin */
} pin_table;

void pin_table_init(pin_table *table);
void pin_table_free(pin_table *table);

/* Set `unshared` if it may turn out that no vector uses these fragments, as while their body is
 * still being written. */
void pin_table_add(pin_table *table, const store_key *keys, size_t count, bool unshared);

/* True if that was the last pin of a fragment marked `unshared`. The caller should then remove the
 * fragment unless a vector uses it. */
MUST_USE bool pin_table_remove(pin_table *table, const store_key *key);

/* Whether the fragment is pinned. If so, `unshared` is noted as by pin_table_add. */
bool pin_table_has(pin_table *table, const store_key *key, bool unshared);
bool pin_table_is_empty(pin_table *table);
