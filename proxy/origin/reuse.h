/* Decides whether a connection to an origin may carry another client's request. No I/O. */
#pragma once

#include "proxy/message/request.h"
#include "proxy/origin/options.h"

/* How long the connection may stay idle after this exchange; 0 if it must be closed. `fields`
 * are the reply's, with its hop-by-hop ones. */
uint64_t reuse_idle_ms(const request *req, const http_fields *fields, const pool_options *options);
