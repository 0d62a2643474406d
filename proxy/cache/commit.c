#include "proxy/cache/commit.h"

#include "base/core/clock.h"
#include "proxy/cache/selection.h"

fetch_basis fetch_basis_now(const cache *shared_cache, name_hash hash) {
    return (fetch_basis){purger_now(shared_cache->purges), cache_change_count(shared_cache, hash)};
}

bool commit_is_outdated(const cache *shared_cache, const arrived_response *response) {
    return cache_change_count(shared_cache, response->hash) != response->basis.changes ||
           purger_judge(shared_cache->purges, response->lookup, response->stored) != PURGE_CLEAR;
}

/* Whether an old variant stays beside the new one. Those stored under a different Vary do not,
 * since they could be selected in its place. */
static bool is_sibling(const store_alternate *old, void *context) {
    const variant *newest = context;
    variant older;
    return variant_read(&older, old->metadata) && span_equal_nocase(older.vary, newest->vary) &&
           !span_equal(older.selector, newest->selector);
}

/* Whether a newer response was stored while this body was arriving (RFC 9111 §4). One dated in the
 * future does not count: it shows only that the clock was set back. */
static bool has_newer_response(const cache *shared_cache, const arrived_response *response,
                               int64_t now_ms) {
    const store_entry *entry = store_peek(shared_cache->storage, response->lookup->name);
    if (!entry)
        return false;
    selection rival;
    selection_make(&rival, shared_cache, response->lookup, entry);
    bool is_later = rival.alternate &&
                    rival.stored.fresh.received_ms > response->stored->fresh.received_ms &&
                    rival.stored.fresh.received_ms <= now_ms;
    store_entry_release(entry);
    return is_later;
}

bool commit_response(const cache *shared_cache, const arrived_response *response,
                     store_writer *writer) {
    int64_t now_ms = (int64_t)clock_wall_ms();
    store_version version = {
        .metadata = response->packed,
        .fetch_ms = (uint64_t)MAX(now_ms - response->requested_ms, 0),
        .keep = is_sibling,
        .context = (void *)response->stored,
    };
    purger_track(shared_cache->purges, response->lookup, response->stored);
    pthread_mutex_t *lock = cache_change_lock(shared_cache, response->hash);
    pthread_mutex_lock(lock);
    bool is_current = !commit_is_outdated(shared_cache, response) &&
                      !has_newer_response(shared_cache, response, now_ms);
    bool is_kept = store_writer_commit(writer, is_current ? &version : NULL);
    pthread_mutex_unlock(lock);
    return is_kept;
}
