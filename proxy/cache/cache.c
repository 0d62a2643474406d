#include "proxy/cache/cache.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "proxy/cache/fill.h"
#include "proxy/cache/invalidation.h"
#include "proxy/cache/slice_fetch.h"

cache *cache_open(const store_options *options, dcache *records, fault *why) {
    return cache_open_with_note(options, records, SPAN(""), why);
}

cache *cache_open_with_note(const store_options *options, dcache *records, span note, fault *why) {
    static const store_options no_room;
    store *storage = store_open(options->enabled ? options : &no_room, why);
    if (!storage)
        return NULL;
    cache *shared_cache = NEW(cache);
    if (note.size == 0)
        note = store_note(storage);
    *shared_cache = (cache){.storage = storage,
                            .is_enabled = options->enabled,
                            .purges = purger_open(storage, records, note),
                            .collapsed_fetches = collapsed_fetch_table_create(),
                            .hit_for_miss = NEW(hit_for_miss_table),
                            .fetch_debts = NEW(fetch_debt_table),
                            .name_seed = random_secure_u64(),
                            .change_counts = memory_zeroed(CHANGE_COUNTS, sizeof(_Atomic uint32_t)),
                            .change_locks = memory_zeroed(CHANGE_LOCKS, sizeof(pthread_mutex_t))};
    shared_cache->largest_object =
        options->max_object_bytes > 0 ? options->max_object_bytes : UINT64_MAX;
    shared_cache->sliced_replies = memory_zeroed(SLICED_REPLY_COUNTS, sizeof(_Atomic uint32_t));
    for (size_t i = 0; i < CHANGE_LOCKS; i++)
        pthread_mutex_init(&shared_cache->change_locks[i], NULL);
    shared_cache->write_times = NEW(write_times);
    if (options->enabled)
        shared_cache->invalidations =
            invalidation_exchange_open(records, invalidation_apply_heard, shared_cache);
    return shared_cache;
}

void cache_close(cache *shared_cache) {
    if (!shared_cache)
        return;
    if (shared_cache->invalidations)
        invalidation_exchange_close(shared_cache->invalidations);
    free(shared_cache->write_times);
    for (size_t i = 0; i < CHANGE_LOCKS; i++)
        pthread_mutex_destroy(&shared_cache->change_locks[i]);
    free(shared_cache->change_locks);
    free((void *)shared_cache->change_counts);
    free((void *)shared_cache->sliced_replies);
    free(shared_cache->fetch_debts);
    free(shared_cache->hit_for_miss);
    collapsed_fetch_table_destroy(shared_cache->collapsed_fetches);
    purger_close(shared_cache->purges);
    store_close(shared_cache->storage);
    free(shared_cache);
}

store *cache_store(const cache *shared_cache) {
    return shared_cache->storage;
}

json_t *cache_status(const cache *shared_cache) {
    store_totals totals = store_measure(shared_cache->storage);
    return memory_checked(json_pack("{sIsI}", "objects", (json_int_t)totals.objects, "stored_bytes",
                                    (json_int_t)totals.stored_bytes));
}

size_t cache_failing_disks(const cache *shared_cache) {
    return store_failing_disks(shared_cache->storage);
}

void cache_write_metrics(const cache *shared_cache, buffer *out) {
    store_write_metrics(shared_cache->storage, out);
}

void cache_keep_invalidations(const cache *shared_cache, bool keeps) {
    if (shared_cache->invalidations)
        invalidation_exchange_keep(shared_cache->invalidations, keeps);
}

void cache_take_kept_invalidations(const cache *shared_cache, buffer *out) {
    if (shared_cache->invalidations)
        invalidation_exchange_take_kept(shared_cache->invalidations, out);
}

void cache_apply_invalidations(cache *shared_cache, span kept) {
    cursor at = cursor_over(kept);
    for (invalidation changed; invalidation_next(&at, &changed);)
        invalidation_apply_heard(shared_cache, &changed);
}

cache_worker *cache_worker_create(cache *shared_cache, event_loop *loop, origin_worker *origins,
                                  dcache_client *farm) {
    cache_worker *per_worker = NEW(cache_worker);
    per_worker->shared_cache = shared_cache;
    per_worker->loop = loop;
    per_worker->origins = origins;
    list_init(&per_worker->background);
    list_init(&per_worker->slice_fetches);
    invalidation_sender_start(&per_worker->invalidations, shared_cache->invalidations, farm, loop);
    return per_worker;
}

void cache_worker_use_peers(cache_worker *per_worker, peer_client *peers) {
    per_worker->peers = peers;
}

bool cache_worker_wind_down(cache_worker *per_worker) {
    return fill_withdraw_background(per_worker);
}

void cache_worker_destroy(cache_worker *per_worker) {
    fill_end_background(per_worker);
    slice_fetch_end_all(per_worker);
    invalidation_sender_stop(&per_worker->invalidations);
    free(per_worker);
}

purge_stamp cache_purges_now(const cache_worker *per_worker) {
    return purger_now(per_worker->shared_cache->purges);
}

bool cache_was_purged(const cache_worker *per_worker, purge_stamp since, request *req,
                      const cache_route_options *options, const http_fields *response) {
    cache_lookup lookup;
    cache_lookup_init(&lookup, req, options);
    variant held = {.stamp = since, .tags = variant_tags(&req->arena, response)};
    return purger_judge(per_worker->shared_cache->purges, &lookup, &held) != PURGE_CLEAR;
}
