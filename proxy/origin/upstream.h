/* Where a route's requests go, and how they are sent there. Part of the settings, so it never
 * changes once workers have it. */
#pragma once

#include "base/http/http1_reader.h"
#include "proxy/message/header_edits.h"
#include "proxy/origin/pool.h"

typedef struct upstream {
    /* The route's keys. */
    ARRAY_OF(origin_url) origins;
    pool_options pool;
    header_edits request_headers;
    bool offers_alpn; /* its site is a tcp:// one with `alpn` */

    /* From the keys of the whole proxy. */
    http1_limits head_limits;
    uint64_t tunnel_timeout_ms;

    bool is_logged;      /* so a fetch notes its `attempt` in the request */
    origin_pool members; /* `origins`, as the registry has them */
} upstream;
