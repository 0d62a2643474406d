#include "proxy/cache/cache.h"

#include "base/core/memory.h"
#include "base/core/random.h"
#include "proxy/cache/fill.h"

cache *cache_open(const store_options *options, dcache *records, fault *why) {
    static const store_options no_room;
    store *bytes = store_open(options->enabled ? options : &no_room, why);
    if (!bytes)
        return NULL;
    cache *objects = NEW(cache);
    *objects = (cache){.bytes = bytes,
                       .is_enabled = options->enabled,
                       .purges = purger_open(bytes, records),
                       .flights = flight_table_create(),
                       .notes = NEW(hints),
                       .change_locks = memory_zeroed(CHANGE_LOCKS, sizeof(pthread_mutex_t))};
    for (size_t i = 0; i < CHANGE_LOCKS; i++)
        pthread_mutex_init(&objects->change_locks[i], NULL);
    objects->notes->seed = random_secure_u64();
    return objects;
}

void cache_close(cache *objects) {
    if (!objects)
        return;
    for (size_t i = 0; i < CHANGE_LOCKS; i++)
        pthread_mutex_destroy(&objects->change_locks[i]);
    free(objects->change_locks);
    free(objects->notes);
    flight_table_destroy(objects->flights);
    purger_close(objects->purges);
    store_close(objects->bytes);
    free(objects);
}

json_t *cache_status(const cache *objects) {
    store_totals totals = store_measure(objects->bytes);
    return memory_checked(json_pack("{sIsI}", "objects", (json_int_t)totals.objects, "stored_bytes",
                                    (json_int_t)totals.stored_bytes));
}

void cache_write_metrics(const cache *objects, buffer *out) {
    store_write_metrics(objects->bytes, out);
}

cache_worker *cache_worker_create(cache *objects, event_loop *loop) {
    cache_worker *local = NEW(cache_worker);
    local->shared = objects;
    local->loop = loop;
    list_init(&local->background);
    return local;
}

bool cache_worker_wind_down(cache_worker *local) {
    return fill_withdraw_background(local);
}

void cache_worker_destroy(cache_worker *local) {
    fill_end_background(local);
    free(local);
}

purge_stamp cache_purges_now(const cache_worker *local) {
    return purger_now(local->shared->purges);
}

bool cache_was_purged(const cache_worker *local, purge_stamp since, request *req,
                      const cache_route_options *options, const http_fields *response) {
    question wanted;
    question_read(&wanted, req, options);
    variant held = {.stamp = since, .tags = variant_tags(&req->arena, response)};
    return purger_judge(local->shared->purges, &wanted, &held) != PURGE_CLEAR;
}
