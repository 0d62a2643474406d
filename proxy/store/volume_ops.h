/* The store's operations on a volume: store a fragment, set a name's vector, load it again. Only
 * the volume's writer thread may call those that take its collector. */
#pragma once

#include "proxy/store/collector.h"

/* Writes a fragment unless some volume has it. The caller has pinned it. */
MUST_USE bool volume_put_fragment(collector *gc, const store_key *key, span bytes);

/* Replaces the name's vector with those of `vector`'s alternates whose bodies are on disk; with
 * none, removes it. `tail`, unless empty, is the last fragment of the first alternate, not yet
 * written. Returns whether that is on disk now. The old vector goes in any case. */
bool volume_put_vector(collector *gc, const store_key *key, const vector_record *vector, span tail);

/* For when `newer` cannot be written yet: removes the name's vector if that has an alternate which
 * `newer` lacks. */
void volume_remove_outdated(collector *gc, const store_key *key, const vector_record *newer);

/* Removes every name. Fragments of several-part bodies stay while they are pinned. */
void volume_clear(collector *gc);

typedef struct loaded_vector {
    block *holder; /* the caller's to release; `vector` points into it */
    vector_record vector;

    bool has_first_body; /* it came in the same read, and `holder->data` is its bytes */
} loaded_vector;

/* Reads the disk once. */
MUST_USE bool volume_load_vector(volume *vol, const store_key *key, span name,
                                 loaded_vector *loaded);
