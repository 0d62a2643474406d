/* Every origin that any live settings name. Equal origins are one object, shared between routes
 * and across reloads, which is how health and idle connections survive those. Belongs to the main
 * thread. All zero is an empty registry. */
#pragma once

#include "admin/summary.h"
#include "base/core/hash_map.h"
#include "proxy/origin/monitor.h"

#include <jansson.h>

typedef struct origin_registry {
    hash_map origins, tls_clients;
    uint64_t round;
} origin_registry;

/* Finds or makes the origin. Fails if a certificate file of `options` cannot be loaded. */
MUST_USE proxy_origin *origin_registry_get(origin_registry *registry, const origin_url *url,
                                           const pool_options *options, const char *site_name,
                                           size_t worker_count, fault *why);

/* Collection: begin a round, mark every origin that is still named, and sweep away the rest. Only
 * origins marked as current are reported. */
void origin_registry_begin_round(origin_registry *registry);
void origin_registry_mark(origin_registry *registry, proxy_origin *origin, bool is_current);
void origin_registry_sweep(origin_registry *registry);

/* Visits those that are marked as current. */
void origin_registry_visit(const origin_registry *registry,
                           void (*visit)(void *context, proxy_origin *origin), void *context);

void origin_registry_free(origin_registry *registry);

/* The `origins` member of /v1/status, as a new reference, and the same as metrics. */
json_t *origin_registry_status(const origin_registry *registry, uint64_t now_ms);
void origin_registry_write_metrics(const origin_registry *registry, buffer *out, uint64_t now_ms);

/* Names the origins that are down. The summary must have its traffic figures already. */
void origin_registry_assess(const origin_registry *registry, uint64_t now_ms,
                            node_summary *summary);
