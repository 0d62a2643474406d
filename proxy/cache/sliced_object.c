#include "proxy/cache/sliced_object.h"

sliced_object sliced_object_of(cache_worker *per_worker, const cache_lookup *lookup, span packed) {
    memory_arena *arena = &lookup->req->arena;
    sliced_object object = {
        .per_worker = per_worker, .lookup = *lookup, .packed = arena_copy(arena, packed)};
    bool is_read = variant_read(&object.stored, object.packed);
    ASSERT(is_read);
    object.manifest = manifest_of(&object.stored);
    object.fields = variant_head(&object.stored, arena, 0).fields;
    return object;
}

_Atomic uint32_t *sliced_object_reply_count(const sliced_object *object) {
    uint32_t random_bits;
    memcpy(&random_bits, &object->manifest.id, sizeof random_bits);
    return &object->per_worker->shared_cache->sliced_replies[random_bits % SLICED_REPLY_COUNTS];
}

static const store_alternate *manifest_in(const store_entry *entry, const sliced_object *object) {
    for (size_t i = 0; entry && i < entry->count; i++)
        if (manifest_has_id(entry->alternates[i].metadata, &object->manifest.id))
            return &entry->alternates[i];
    return NULL;
}

bool sliced_object_is_current(const sliced_object *object, loop_task *task) {
    const cache *shared_cache = object->per_worker->shared_cache;
    if (purger_judge_stored(shared_cache->purges, &object->lookup, &object->stored) ==
        PURGE_MATCHED)
        return false;
    store_lookup find = {0};
    const store_entry *entry;
    store_result result =
        store_find(shared_cache->storage, object->lookup.name, &find, task, &entry);
    if (result != STORE_FOUND) {
        store_lookup_cancel(&find);
        return result == STORE_WAIT; /* most likely it is only out of memory */
    }
    bool is_current = manifest_in(entry, object) != NULL;
    store_entry_release(entry);
    return is_current;
}

static bool is_another(const store_alternate *old, void *id) {
    return !manifest_has_id(old->metadata, id);
}

void sliced_object_drop(const sliced_object *object) {
    const store_entry *entry = store_peek(sliced_object_store(object), object->lookup.name);
    if (!entry)
        return;
    store_prune(sliced_object_store(object), entry, is_another, (void *)&object->manifest.id);
    store_entry_release(entry);
}

void sliced_object_replace(const sliced_object *object, store_writer *whole, uint64_t fetch_ms) {
    const cache *shared_cache = object->per_worker->shared_cache;
    span name = object->lookup.name;
    pthread_mutex_t *lock = cache_change_lock(shared_cache, cache_hash_name(shared_cache, name));
    pthread_mutex_lock(lock);
    const store_entry *entry = store_peek(shared_cache->storage, name);
    const store_alternate *manifest = manifest_in(entry, object);
    store_version version = {
        .fetch_ms = fetch_ms, .keep = is_another, .context = (void *)&object->manifest.id};
    if (manifest)
        version.metadata = manifest_unpack(&object->lookup.req->arena, manifest->metadata);
    store_writer_commit(whole, manifest ? &version : NULL);
    pthread_mutex_unlock(lock);
    if (entry)
        store_entry_release(entry);
}
