/* Decides whether a response is still current once its body has arrived, and if so makes it the
 * stored one. Any worker. */
#pragma once

#include "proxy/cache/parts.h"

/* Views of what the fetch that brought the response holds. */
typedef struct arrived_response {
    const cache_lookup *lookup;
    name_hash hash;
    fetch_basis basis;
    span packed;
    const variant *stored; /* read from `packed` */
    int64_t requested_ms;
} arrived_response;

/* The basis for a fetch of this name that begins now. */
fetch_basis fetch_basis_now(const cache *shared_cache, name_hash hash);

/* Whether a purge or an unsafe request has come since the fetch began. */
bool commit_is_outdated(const cache *shared_cache, const arrived_response *response);

/* Ends the body and frees `writer`. Returns whether the response was kept. */
bool commit_response(const cache *shared_cache, const arrived_response *response,
                     store_writer *writer);
