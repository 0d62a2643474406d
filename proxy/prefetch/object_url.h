/* Resolves a page's URLs to the very bytes that a browser will ask for (URL Standard §4.4), and
 * tells those of the page's own origin from all others. No I/O. */
#pragma once

#include "base/core/arena.h"

typedef struct page_origin {
    bool is_tls;
    span host;     /* in lower case, with no final dot */
    uint16_t port; /* 0 for the scheme's default */
} page_origin;

/* `base` is the target that relative URLs start from, or is empty if they start on another origin.
 * False unless `reference` leads to `origin`; then `*target` is its path and query, in `arena`. */
MUST_USE bool object_url_resolve(memory_arena *arena, const page_origin *origin, span base,
                                 span reference, span *target);
