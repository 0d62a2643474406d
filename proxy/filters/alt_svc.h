/* Tells clients on TCP that their listener also speaks HTTP/3 (RFC 7838, RFC 9114 §3.1.1). */
#pragma once

#include "base/config/config.h"
#include "proxy/message/filter.h"

typedef struct http3_adverts {
    ARRAY_OF(address) listeners; /* those with `http3: true`, as the config has them */
} http3_adverts;

/* Its options are the http3_adverts. It stands before the header edits, which can thus replace or
 * remove the field. */
extern const filter alt_svc_filter;
