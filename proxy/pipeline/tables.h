/* The two ordered tables: of the steps that a request takes, and of the filters that its reply
 * passes. A row names a step or filter, and says where its options and its context are. */
#pragma once

#include "proxy/cache/cache.h"
#include "proxy/origin/connection.h"
#include "proxy/pipeline/site.h"

/* One worker's contexts. The worker owns them, and they outlive its requests. */
typedef struct pipeline_contexts {
    struct dcache *records;
    origin_worker *origins;
    cache_worker *cache;
    prefetcher *prefetcher;
    struct compressor *compressor;
    password_checker *passwords;
    struct rate_worker *rate_limits;
} pipeline_contexts;

/* Which struct holds a row's options. The row is skipped until the request has one. */
typedef enum option_scope { SCOPE_SITE_SET, SCOPE_SITE, SCOPE_ROUTE } option_scope;

/* Which sites a row with the scope of a site or route is for. */
typedef enum row_sites { FOR_HTTP_SITES, FOR_TCP_SITES, FOR_ALL_SITES } row_sites;

typedef struct row_binding {
    option_scope scope;
    size_t options_offset;
    bool has_context;
    size_t context_offset; /* in pipeline_contexts */
    row_sites sites;
} row_binding;

#define SITE_OPTIONS(field) .scope = SCOPE_SITE, .options_offset = offsetof(site, field)
#define ROUTE_OPTIONS(field) .scope = SCOPE_ROUTE, .options_offset = offsetof(route, field)
#define CONTEXT(field) .has_context = true, .context_offset = offsetof(pipeline_contexts, field)

typedef struct step_row {
    const step *step;
    row_binding binding;
} step_row;

typedef struct filter_row {
    const filter *filter;
    row_binding binding;
} filter_row;

enum { TABLE_MOST_ROWS = 63 };

typedef struct pipeline_tables {
    ARRAY_OF(const step_row) steps;
    ARRAY_OF(const filter_row) filters;
} pipeline_tables;

extern const pipeline_tables proxy_tables;

/* After site_set_complete: has the set's requests go by `tables`, and works out which rows are
 * enabled for each site and route. */
void pipeline_tables_bind(const pipeline_tables *tables, site_set *set);

/* `in_site` and `in_route` may be NULL where the scope does not need them. */
static inline const void *row_options(const row_binding *binding, const site_set *set,
                                      const site *in_site, const route *in_route) {
    const void *holder = binding->scope == SCOPE_ROUTE  ? (const void *)in_route
                         : binding->scope == SCOPE_SITE ? (const void *)in_site
                                                        : (const void *)set;
    return (const char *)holder + binding->options_offset;
}

static inline void *row_context(const row_binding *binding, const pipeline_contexts *contexts) {
    void *context = NULL;
    if (binding->has_context)
        memcpy(&context, (const char *)contexts + binding->context_offset, sizeof context);
    return context;
}
