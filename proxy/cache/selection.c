#include "proxy/cache/selection.h"

#include "base/core/clock.h"
#include "proxy/cache/slice_format.h"

static bool is_another(const store_alternate *old, void *context) {
    const store_alternate *dropped = context;
    return !span_equal(old->metadata, dropped->metadata);
}

void selection_drop(const selection *selected, const cache *shared_cache) {
    store_prune(shared_cache->storage, selected->entry, is_another, (void *)selected->alternate);
}

static void refuse(selection *selected, forward_reason why) {
    selected->alternate = NULL;
    selected->miss = why;
}

/* RFC 9111 §4: the most recent that matches. */
static bool pick_alternate(selection *selected, const store_entry *entry, request *req) {
    for (size_t i = 0; i < entry->count; i++) {
        selected->alternate = &entry->alternates[i];
        if (!variant_read(&selected->stored, selected->alternate->metadata))
            continue;
        selected->vary = selected->stored.vary;
        if (variant_is_selected(&selected->stored, req))
            return true;
    }
    return false;
}

static bool lacks_bytes(const variant *stored, const cache_lookup *lookup) {
    slice_manifest manifest = manifest_of(stored);
    return !manifest_can_answer(&manifest, lookup);
}

void selection_make(selection *selected, const cache *shared_cache, const cache_lookup *lookup,
                    const store_entry *entry) {
    selected->entry = entry;
    selected->vary = SPAN("");
    if (!entry || !pick_alternate(selected, entry, lookup->req)) {
        refuse(selected, entry ? FORWARD_VARY_MISS : FORWARD_URI_MISS);
        return;
    }
    purge_verdict verdict = purger_judge_stored(shared_cache->purges, lookup, &selected->stored);
    selected->is_doubted = verdict == PURGE_DOUBTED;
    if (verdict == PURGE_MATCHED) {
        selection_drop(selected, shared_cache);
        refuse(selected, FORWARD_URI_MISS);
    } else if (lookup->traits.has_credentials && !selected->stored.allows_credentials) {
        refuse(selected, FORWARD_REQUEST); /* an anonymous response may not suit this user */
    } else if (selected->stored.is_sliced && lacks_bytes(&selected->stored, lookup)) {
        refuse(selected, FORWARD_PARTIAL);
    } else if (variant_guess_excludes(&selected->stored, lookup)) {
        selected->stored.fresh.lifetime_ms = 0;
    }
}

reuse_verdict selection_judge(const selection *selected, const cache_lookup *lookup,
                              int64_t now_ms) {
    if (selected->is_doubted)
        return REUSE_REFUSED_STALE;
    return freshness_judge(&selected->stored.fresh, &lookup->control, lookup->options, now_ms);
}

bool selection_was_purged(const selection *selected, const cache *shared_cache,
                          const cache_lookup *lookup) {
    return selected->alternate &&
           purger_judge_stored(shared_cache->purges, lookup, &selected->stored) == PURGE_MATCHED;
}

bool selection_covers_error(const selection *selected, const cache *shared_cache,
                            const cache_lookup *lookup, unsigned status) {
    return selected->alternate &&
           freshness_covers_error(&selected->stored.fresh, &lookup->control, lookup->options,
                                  status, (int64_t)clock_wall_ms()) &&
           purger_judge_stored(shared_cache->purges, lookup, &selected->stored) == PURGE_CLEAR;
}
