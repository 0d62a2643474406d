/* Forgets what an unsafe request may have changed (RFC 9111 §4.4), on this proxy. */
#pragma once

#include "proxy/cache/parts.h"

/* For any request and its final response. Acts only on an unsafe method that succeeded. */
void invalidation_apply(const cache *shared_cache, request *req, const cache_route_options *options,
                        const http_head *response);
