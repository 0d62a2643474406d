#include "proxy/cache/invalidation.h"

#include "base/core/clock.h"
#include "proxy/cache/key.h"
#include "proxy/message/header_edits.h"

static uint64_t hash_url(const cache *shared_cache, span host, span target) {
    return name_hash_of(cache_hash_name(shared_cache, host).value, target).value;
}

/* Call it before removing anything, so that whoever misses as a result sees the time. */
static void note_time(const cache *shared_cache, span host, span target) {
    write_times_note(shared_cache->write_times, hash_url(shared_cache, host, target),
                     clock_monotonic_ms());
}

uint64_t invalidation_heard_ms(const cache *shared_cache, const cache_lookup *lookup) {
    return write_times_latest_ms(shared_cache->write_times,
                                 hash_url(shared_cache, lookup->req->host, lookup->target));
}

static void remove_name(const cache *shared_cache, span name) {
    name_hash hash = cache_hash_name(shared_cache, name);
    pthread_mutex_lock(cache_change_lock(shared_cache, hash));
    cache_count_change(shared_cache, hash);
    store_remove(shared_cache->storage, name);
    pthread_mutex_unlock(cache_change_lock(shared_cache, hash));
}

/* The sender may key this URL otherwise than this proxy does, or be reached on another port. So the
 * write is always noted, which catches the copies that go by other names. */
void invalidation_apply_heard(void *context, const invalidation *changed) {
    const cache *shared_cache = context;
    memory_arena arena = {0};
    span host, targets[] = {{0}, changed->target};
    if (key_split_name(&arena, changed->name, &host, &targets[0])) {
        for (size_t i = 0; i < COUNT_OF(targets) && targets[i].size > 0; i++) {
            note_time(shared_cache, host, targets[i]);
            purger_note_write(shared_cache->purges, host, targets[i], changed->has_extras);
        }
        remove_name(shared_cache, changed->name);
    }
    arena_free(&arena);
}

static void invalidate(cache_worker *per_worker, request *req, const cache_route_options *options,
                       span sent_target) {
    const cache *shared_cache = per_worker->shared_cache;
    const cache_key_options *key = &options->key;
    span target = key_target(&req->arena, sent_target, key), name = key_name(req, target, key);
    const invalidation changed = {
        .name = key_name_without_extras(name),
        .target = span_equal(target, sent_target) ? SPAN("") : sent_target,
        .has_extras =
            key_has_extras(key) || key->may_be_partitioned || req->forwarded_extras.size > 0,
    };
    note_time(shared_cache, req->host, target);
    if (changed.has_extras) /* the URL may have names that this request cannot spell */
        purger_note_write(shared_cache->purges, req->host, target, true);
    if (key_name_has_extras(name))
        remove_name(shared_cache, name);
    remove_name(shared_cache, changed.name);
    invalidation_sender_add(&per_worker->invalidations, &changed, options->invalidate_farm);
}

void invalidation_apply(cache_worker *per_worker, request *req, const cache_route_options *options,
                        const http_head *response) {
    if (!per_worker->shared_cache->is_enabled || response->status >= 400 ||
        http_method_is_safe(req->head.method))
        return;
    invalidate(per_worker, req, options, req->head.target);

    static const http_name references[] = {HTTP_LOCATION, HTTP_CONTENT_LOCATION};
    for (size_t i = 0; i < COUNT_OF(references); i++) {
        span reference = http_fields_get(&response->fields, references[i]), target;
        if (reference.data && options->response_headers) /* as the client will see it */
            reference = header_edits_replace(options->response_headers,
                                             http_name_text(references[i]), reference, req);
        if (reference.data && key_resolve_reference(req, reference, &target) &&
            !span_equal(target, req->head.target))
            invalidate(per_worker, req, options, target);
    }
}
