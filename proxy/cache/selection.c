#include "proxy/cache/selection.h"

#include "base/core/clock.h"

static bool is_another(const store_alternate *old, void *context) {
    const store_alternate *dropped = context;
    return !span_equal(old->metadata, dropped->metadata);
}

void selection_drop(const selection *chosen, const cache *objects) {
    store_prune(objects->bytes, chosen->entry, is_another, (void *)chosen->alternate);
}

static void refuse(selection *chosen, forward_reason why) {
    chosen->alternate = NULL;
    chosen->miss = why;
}

/* RFC 9111 §4: the most recent that matches. */
static bool pick_alternate(selection *chosen, const store_entry *entry, request *req) {
    for (size_t i = 0; i < entry->count; i++) {
        chosen->alternate = &entry->alternates[i];
        if (!variant_read(&chosen->stored, chosen->alternate->metadata))
            continue;
        chosen->vary = chosen->stored.vary;
        if (variant_is_selected(&chosen->stored, req))
            return true;
    }
    return false;
}

void selection_make(selection *chosen, const cache *objects, const question *wanted,
                    const store_entry *entry) {
    chosen->entry = entry;
    chosen->vary = SPAN("");
    if (!entry || !pick_alternate(chosen, entry, wanted->req)) {
        refuse(chosen, entry ? FORWARD_VARY_MISS : FORWARD_URI_MISS);
        return;
    }
    purge_verdict verdict = purger_judge(objects->purges, wanted, &chosen->stored);
    chosen->is_doubted = verdict == PURGE_DOUBTED;
    if (verdict == PURGE_MATCHED) {
        selection_drop(chosen, objects);
        refuse(chosen, FORWARD_URI_MISS);
    } else if (wanted->traits.has_credentials && !chosen->stored.allows_credentials) {
        refuse(chosen, FORWARD_REQUEST); /* what anyone may see need not be what this user should */
    }
}

reuse_verdict selection_judge(const selection *chosen, const question *wanted, int64_t now_ms) {
    if (chosen->is_doubted)
        return REUSE_REFUSED_STALE;
    return freshness_judge(&chosen->stored.fresh, &wanted->given, wanted->options, now_ms);
}

bool selection_was_purged(const selection *chosen, const cache *objects, const question *wanted) {
    return chosen->alternate &&
           purger_judge(objects->purges, wanted, &chosen->stored) == PURGE_MATCHED;
}

bool selection_covers_error(const selection *chosen, const cache *objects, const question *wanted,
                            unsigned status) {
    return chosen->alternate &&
           freshness_covers_error(&chosen->stored.fresh, &wanted->given, wanted->options, status,
                                  (int64_t)clock_wall_ms()) &&
           purger_judge(objects->purges, wanted, &chosen->stored) == PURGE_CLEAR;
}
