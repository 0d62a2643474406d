/* The keys of the `proxy` section that concern client connections. */
#pragma once

#include "base/http/http1_reader.h"
#include "proxy/pipeline/access_log_options.h"
#include "proxy/ratelimit/rule.h"

typedef struct listener_options {
    address at;
    bool tls, http3;
    option_networks proxy_protocol_from, forwarded_for_from;
} listener_options;

typedef struct server_timeouts {
    uint64_t handshake_ms, request_head_ms, client_ms, idle_ms, tunnel_ms;
} server_timeouts;

typedef struct server_limits {
    http1_limits head;
    uint64_t connections, connections_per_client;
    uint64_t streams, resets, header_frames;
    rate_rule handshakes;
    uint64_t rate_memory_bytes;
} server_limits;

typedef struct server_options {
    ARRAY_OF(listener_options) listeners;
    server_timeouts timeouts;
    server_limits limits;
    access_log_options access_log;
    bool coalesces_events;
} server_options;

extern const option_table listener_option_table, server_timeout_table, server_limit_table;

/* NULL if nothing listens there. */
const listener_options *server_options_find_listener(const server_options *options,
                                                     const address *at);
