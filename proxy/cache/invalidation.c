#include "proxy/cache/invalidation.h"

#include "proxy/cache/key.h"

static void invalidate(const cache *objects, request *req, const cache_key_options *key,
                       span target) {
    target = key_target(&req->arena, target, key);
    if (key_has_extras(key)) /* the URL has names that this request cannot spell */
        purger_purge_here(objects->purges, req->host, target);

    span name = key_name(req, target, key);
    hint_key place = hints_key(objects->notes, name);
    pthread_mutex_lock(cache_change_lock(objects, place));
    hints_count_change(objects->notes, place);
    store_remove(objects->bytes, name);
    pthread_mutex_unlock(cache_change_lock(objects, place));
}

void invalidation_apply(const cache *objects, request *req, const cache_route_options *options,
                        const http_head *response) {
    if (!objects->is_enabled || response->status >= 400 || http_method_is_safe(req->head.method))
        return;
    invalidate(objects, req, &options->key, req->head.target);

    static const http_name references[] = {HTTP_LOCATION, HTTP_CONTENT_LOCATION};
    for (size_t i = 0; i < COUNT_OF(references); i++) {
        span reference = http_fields_get(&response->fields, references[i]), target;
        if (reference.data && key_resolve_reference(req, reference, &target))
            invalidate(objects, req, &options->key, target);
    }
}
