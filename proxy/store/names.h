/* Finds and changes names' vectors: the open directory first, the disk behind it. A change lists a
 * new entry and queues it for the disk under one lock, so memory and disk see the same order. */
#pragma once

#include "proxy/store/entry.h"

/* Makes `written`, which its writer has filled with `size` bytes and keyed, whole and findable. */
void names_add(store_object *written, uint64_t size, span name, const store_version *version,
               alternate_details details);

/* From the disk's threads: answers the look-ups that wait on `placeholder`. `loaded` is NULL if the
 * disk had nothing. */
void names_loaded(entry *placeholder, entry *loaded);

/* The name's entry, held, from memory or else from a disk, for which it waits. It may be NULL or
 * have no alternate. */
entry *names_load_now(store *owner, const store_key *key, span name);
