/* Requests that a target makes itself, with no connection behind them. */
#pragma once

#include "proxy/message/request.h"
#include "tests/fuzz/fuzz.h"

/* The only address whose forwarded fields are believed. */
#define FUZZ_TRUSTED_PROXY "192.0.2.8"

/* From a line of `METHOD target`, and lines as for fuzz_fields. Adds Host if it is absent. Fails if
 * no HTTP reader would have let the first line through. */
MUST_USE bool fuzz_request_head(memory_arena *arena, span lines, http_head *head);

/* A client at `peer`, without TLS, that may use every site. `peer` must outlive the request. */
void fuzz_set_client(request *req, const address *listener, span peer);
