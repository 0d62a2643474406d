/* One version of a sliced object, as a reply or a fetch holds it, and what they do to its manifest
 * in the store. Belongs to one worker. */
#pragma once

#include "proxy/cache/parts.h"
#include "proxy/cache/slice_format.h"

/* Lies wholly in the arena of `lookup.req`. */
typedef struct sliced_object {
    cache_worker *per_worker;
    cache_lookup lookup;
    span packed;
    variant stored; /* read from `packed`, as are the next two */
    slice_manifest manifest;
    http_fields fields;
} sliced_object;

/* Copies `packed`, a manifest's bytes. */
sliced_object sliced_object_of(cache_worker *per_worker, const cache_lookup *lookup, span packed);

static inline store *sliced_object_store(const sliced_object *object) {
    return object->per_worker->shared_cache->storage;
}

/* How many replies are reading it, on all workers. Objects may share a count, which costs at worst
 * some slices that are kept needlessly. */
_Atomic uint32_t *sliced_object_reply_count(const sliced_object *object);

/* Whether new slices could be found again: the manifest is still stored, and not purged. This
 * counts as a use, so that a manifest is not evicted to make room for its own slices. */
bool sliced_object_is_current(const sliced_object *object, loop_task *task);

/* Drops the manifest, if it is still the stored one. */
void sliced_object_drop(const sliced_object *object);

/* Ends `whole`, which has all the object's bytes. It becomes an ordinary response in place of the
 * manifest, if that is still the stored one. */
void sliced_object_replace(const sliced_object *object, store_writer *whole, uint64_t fetch_ms);
