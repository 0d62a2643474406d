/* The config keys that say where a route's origins are and how to talk to them. */
#pragma once

#include "base/config/option.h"
#include "base/tls/client.h"
#include "proxy/message/template.h"

typedef enum origin_scheme { ORIGIN_HTTP, ORIGIN_HTTPS, ORIGIN_TCP } origin_scheme;

typedef struct origin_url {
    const char *text;
    origin_scheme scheme;
    endpoint at;
    uint64_t weight; /* 0 counts as 1 */
    bool is_backup;
} origin_url;

typedef struct health_options {
    const char *path; /* NULL: no active check, unless `connect` or `grpc` */
    bool connect, grpc;
    const char *host, *service;
    uint64_t interval_ms, timeout_ms, rise, fall;
} health_options;

typedef enum origin_protocol { ORIGIN_PROTOCOL_HTTP1, ORIGIN_PROTOCOL_HTTP2 } origin_protocol;

/* How dead HTTP/2 connections are found. */
typedef struct ping_options {
    uint64_t interval_ms, timeout_ms;
} ping_options;

/* A site's or route's `pool`. */
typedef struct pool_options {
    origin_protocol protocol;
    ping_options ping;
    uint64_t connect_timeout_ms, response_timeout_ms, idle_timeout_ms;
    uint64_t max_idle, tries, max_failures, failure_pause_ms, resolve_interval_ms;
    bool proxy_protocol;
    text_template hash;
    health_options health;
    const char *server_name;
    tls_client_options tls;
} pool_options;

extern const option_custom origin_url_option;
extern const option_table origin_option_table, pool_option_table;
