/* The `balancer` section of a config. */
#pragma once

#include "admin/options.h"

typedef enum balancer_spread { SPREAD_CONNECTION, SPREAD_CLIENT } balancer_spread;

typedef struct health_url {
    endpoint at;
    const char *target; /* NULL if no URL was given */
    bool is_https;
} health_url;

typedef struct backend_options {
    endpoint address;
    health_url health;
    uint64_t weight;
} backend_options;

typedef struct balancer_listener {
    address at;
    uint64_t backend_port; /* 0 for the port in each backend's address */
} balancer_listener;

typedef struct balancer_options {
    ARRAY_OF(balancer_listener) listen;
    bool proxy_protocol, http3;
    balancer_spread spread;
    uint64_t interval_ms, check_interval_ms, check_timeout_ms, resolve_interval_ms;
    uint64_t connect_timeout_ms, idle_timeout_ms, half_closed_timeout_ms;
    uint64_t drain_delay_ms, max_connections;
    ARRAY_OF(backend_options) backends;
    admin_caller_options health_tls;

    tls_client *health_client; /* made from `health_tls` if a URL is https://; the config's */
    uint64_t health_client_stamp;
} balancer_options;

extern const option_table balancer_option_table;

/* Errors are added to `file`. A missing section is an error. */
void balancer_options_load(config *file, balancer_options *options);
