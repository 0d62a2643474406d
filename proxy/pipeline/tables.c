#include "proxy/pipeline/tables.h"

#include "proxy/acme/http_challenge.h"
#include "proxy/compress/filter.h"
#include "proxy/filters/grpc_status.h"
#include "proxy/filters/log_cache_status.h"
#include "proxy/filters/response_headers.h"
#include "proxy/pipeline/routing.h"
#include "proxy/steps/max_forwards.h"
#include "proxy/steps/rate_limit.h"
#include "proxy/steps/request_check.h"
#include "proxy/steps/serve.h"

/* Whatever may refuse a request stands before prefetch and the cache, so that nothing which they
 * hold can reach a client that would have been refused. */
static const step_row steps[] = {
    {&request_check_step, {.scope = SCOPE_SITE_SET}},
    {&http_challenge_step, {.scope = SCOPE_SITE_SET, CONTEXT(records)}},
    {&site_step, {.scope = SCOPE_SITE_SET}},
    {&auth_fields_step, {SITE_OPTIONS(auth_fields)}},
    {&route_step, {.scope = SCOPE_SITE, .sites = FOR_ALL_SITES}},
    {&require_tls_step, {ROUTE_OPTIONS(require_tls)}},
    {&allow_deny_step, {ROUTE_OPTIONS(clients), .sites = FOR_ALL_SITES}},
    {&rate_limit_step, {ROUTE_OPTIONS(rate_limits), CONTEXT(rate_limits), .sites = FOR_ALL_SITES}},
    {&basic_auth_step, {ROUTE_OPTIONS(basic_auth), CONTEXT(passwords)}},
    {&forward_auth_step, {ROUTE_OPTIONS(forward_auth), CONTEXT(origins)}},
    {&body_limit_step, {ROUTE_OPTIONS(body_limit)}},
    {&respond_step, {ROUTE_OPTIONS(respond)}},
    {&redirect_step, {ROUTE_OPTIONS(redirect)}},
    {&max_forwards_step, {.scope = SCOPE_ROUTE}},
    {&no_origin_step, {ROUTE_OPTIONS(upstream)}},
    {&partition_step, {ROUTE_OPTIONS(partition)}},
    {&rewrite_step, {ROUTE_OPTIONS(rewrite)}},
    {&prefetch_lookup_step, {ROUTE_OPTIONS(prefetch), CONTEXT(prefetcher)}},
    {&cache_step, {ROUTE_OPTIONS(cache), CONTEXT(cache)}},
    {&tcp_origin_step, {ROUTE_OPTIONS(upstream), CONTEXT(origins), .sites = FOR_TCP_SITES}},
};

/* The first is nearest to the origin. */
static const filter_row filters[] = {
    {&grpc_status_filter, {.scope = SCOPE_SITE_SET}},
    {&auth_cookies_filter, {ROUTE_OPTIONS(forward_auth)}},
    {&prefetch_page_filter, {ROUTE_OPTIONS(prefetch), CONTEXT(prefetcher)}},
    {&error_pages_filter, {ROUTE_OPTIONS(error_pages)}},
    {&site_error_pages_filter, {SITE_OPTIONS(whole.error_pages)}},
    {&log_cache_status_filter, {SITE_OPTIONS(is_logged)}},
    {&alt_svc_filter, {.scope = SCOPE_SITE_SET, .options_offset = offsetof(site_set, http3)}},
    {&hsts_filter, {SITE_OPTIONS(hsts)}},
    {&response_headers_filter, {ROUTE_OPTIONS(response_headers)}},
    /* After the edits, so that it heeds them and none can take its Vary away. */
    {&compress_filter, {ROUTE_OPTIONS(compress), CONTEXT(compressor)}},
    {&bandwidth_filter, {ROUTE_OPTIONS(bandwidth), .sites = FOR_ALL_SITES}},
};

const pipeline_tables proxy_tables = {{steps, COUNT_OF(steps)}, {filters, COUNT_OF(filters)}};

/* What a request has been given so far. */
typedef struct placement {
    const site_set *set;
    const site *site;
    const route *route;
} placement;

static bool is_enabled_at(const placement *at, const row_binding *binding,
                          bool (*is_enabled)(const void *options)) {
    if (binding->scope != SCOPE_SITE_SET) {
        if (!at->site || (binding->scope == SCOPE_ROUTE && !at->route))
            return false;
        if (binding->sites == (at->site->is_tcp ? FOR_HTTP_SITES : FOR_TCP_SITES))
            return false;
    }
    return !is_enabled || is_enabled(row_options(binding, at->set, at->site, at->route));
}

static enabled_rows rows_at(const pipeline_tables *tables, const placement *at) {
    enabled_rows rows = {0};
    for (size_t i = 0; i < tables->steps.count; i++) {
        const step_row *row = &tables->steps.items[i];
        rows.steps |= (uint64_t)is_enabled_at(at, &row->binding, row->step->is_enabled) << i;
    }
    for (size_t i = 0; i < tables->filters.count; i++) {
        const filter_row *row = &tables->filters.items[i];
        rows.filters |= (uint64_t)is_enabled_at(at, &row->binding, row->filter->is_enabled) << i;
    }
    return rows;
}

void pipeline_tables_bind(const pipeline_tables *tables, site_set *set) {
    ASSERT(tables->steps.count <= TABLE_MOST_ROWS && tables->filters.count <= TABLE_MOST_ROWS);
    set->tables = tables;
    set->rows = rows_at(tables, &(placement){set, NULL, NULL});
    for (size_t i = 0; i < set->sites.count; i++) {
        site *site_config = &set->sites.items[i];
        site_config->rows = rows_at(tables, &(placement){set, site_config, NULL});
        for (size_t j = 0; j < site_route_count(site_config); j++) {
            route *route_config = site_route(site_config, j);
            route_config->rows = rows_at(tables, &(placement){set, site_config, route_config});
        }
    }
}
