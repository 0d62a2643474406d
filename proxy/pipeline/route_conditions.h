/* What a route asks of a request beside its path: `methods`, `headers` and `query`. No I/O. */
#pragma once

#include "base/config/option.h"
#include "base/core/buffer.h"
#include "proxy/message/request.h"

typedef struct route_conditions {
    option_texts methods;
    option_pairs headers, query;
    const regex **header_regexes, **query_regexes; /* one for each pair; NULL for a plain value */
} route_conditions;

extern const option_table route_condition_table;

static inline bool route_conditions_exist(const route_conditions *conditions) {
    return conditions->methods.count + conditions->headers.count + conditions->query.count > 0;
}

/* REGEX_MATCH if the request meets them all. */
MUST_USE regex_result route_conditions_test(const route_conditions *conditions, request *req);

/* Text that differs between any two sets of conditions, and is the same on every proxy. */
void route_conditions_describe(const route_conditions *conditions, buffer *out);
