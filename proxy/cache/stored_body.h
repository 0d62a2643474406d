/* What the cache tells the filters about a reply that comes from a stored response. */
#pragma once

#include "proxy/cache/purge_log.h"
#include "proxy/store/store.h"

/* It describes the whole response, also where the reply is a 206 or a 304 or answers a HEAD. It
 * lasts until the reply is closed. */
typedef struct stored_body {
    store_object *object;       /* it may still be being written */
    uint64_t size;              /* STORE_SIZE_UNKNOWN if the origin stated none, until it ends */
    const store_reader *reader; /* the reply's. If it is `lost`, the origin supplies the rest */
    bool is_keyed_by_client;    /* headers or cookies are part of its name */

    /* What purges go by. */
    span name, tags;
    purge_stamp stamp;

    /* Set only for a conditional or range request, whose reply may lack these two fields. */
    span content_type, content_encoding;
} stored_body;
