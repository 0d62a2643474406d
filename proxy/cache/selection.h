/* Picks the stored response that a request may use (RFC 9111 §4), fresh or not. */
#pragma once

#include "proxy/cache/disposition.h"
#include "proxy/cache/parts.h"

/* Views of one entry, which the caller holds. */
typedef struct selection {
    const store_entry *entry;         /* NULL if the name is not stored */
    const store_alternate *alternate; /* NULL if none will do */
    variant stored;                   /* of `alternate` */
    bool is_doubted;                  /* see PURGE_DOUBTED */
    forward_reason miss;              /* why there is no alternate */
    span vary;                        /* what the name's responses are known to vary on */
} selection;

/* `entry` may be NULL. An alternate that turns out to be purged is dropped from the store. */
void selection_make(selection *selected, const cache *shared_cache, const cache_lookup *lookup,
                    const store_entry *entry);

reuse_verdict selection_judge(const selection *selected, const cache_lookup *lookup,
                              int64_t now_ms);

/* Whether a purge has matched its alternate since it was selected. */
bool selection_was_purged(const selection *selected, const cache *shared_cache,
                          const cache_lookup *lookup);

/* Whether it may stand in for an error, judging purges again as of now. */
bool selection_covers_error(const selection *selected, const cache *shared_cache,
                            const cache_lookup *lookup, unsigned status);

/* Drops the selected alternate from the store. The selection stays readable. */
void selection_drop(const selection *selected, const cache *shared_cache);
