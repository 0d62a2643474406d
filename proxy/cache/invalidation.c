#include "proxy/cache/invalidation.h"

#include "proxy/cache/key.h"
#include "proxy/message/header_edits.h"

static void remove_name(const cache *shared_cache, span name) {
    name_hash hash = cache_hash_name(shared_cache, name);
    pthread_mutex_lock(cache_change_lock(shared_cache, hash));
    cache_count_change(shared_cache, hash);
    store_remove(shared_cache->storage, name);
    pthread_mutex_unlock(cache_change_lock(shared_cache, hash));
}

static void invalidate(const cache *shared_cache, request *req, const cache_key_options *key,
                       span target) {
    target = key_target(&req->arena, target, key);
    /* The URL may have names that this request cannot spell. */
    if (key_has_extras(key) || key->may_be_partitioned || req->forwarded_extras.size > 0)
        purger_note_write(shared_cache->purges, req->host, target);

    span name = key_name(req, target, key);
    remove_name(shared_cache, name);
    if (key_name_has_extras(name))
        remove_name(shared_cache, key_name_without_extras(name));
}

void invalidation_apply(const cache *shared_cache, request *req, const cache_route_options *options,
                        const http_head *response) {
    if (!shared_cache->is_enabled || response->status >= 400 ||
        http_method_is_safe(req->head.method))
        return;
    invalidate(shared_cache, req, &options->key, req->head.target);

    static const http_name references[] = {HTTP_LOCATION, HTTP_CONTENT_LOCATION};
    for (size_t i = 0; i < COUNT_OF(references); i++) {
        span reference = http_fields_get(&response->fields, references[i]), target;
        if (reference.data && options->response_headers) /* as the client will see it */
            reference = header_edits_replace(options->response_headers,
                                             http_name_text(references[i]), reference, req);
        if (reference.data && key_resolve_reference(req, reference, &target))
            invalidate(shared_cache, req, &options->key, target);
    }
}
