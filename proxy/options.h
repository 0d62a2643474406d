/* The `proxy` section of a config: each part's options, put together. */
#pragma once

#include "proxy/acme/options.h"
#include "proxy/pipeline/site.h"
#include "proxy/server/options.h"
#include "proxy/store/options.h"

typedef struct proxy_options {
    server_options server;
    site_list sites;
    tls_options tls;
    tls_session_options sessions;
    acme_options acme;
    store_options store;
    prefetch_limits prefetch;
    compression_limits compression;
    bool has_rate_limits; /* not a key: of any kind, anywhere */
    uint64_t site_metrics_limit;
    uint64_t renewal_check_ms, drain_delay_ms, drain_event_streams_ms;
} proxy_options;

extern const option_table proxy_option_table;
