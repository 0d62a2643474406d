/* A visit over HTTP/3. A build without HTTP/3 has these calls too, and the first one fails. */
#pragma once

#include "cli/client/visit.h"

MUST_USE bool visit_http3_is_built(fault *why);

/* Makes a new visitor fit for HTTP/3, and for nothing else. */
MUST_USE bool visitor_enable_http3(visitor *client, fault *why);

/* As visit_make with VISIT_BODY and TLS 1.3. The connection is left idle for `pause_ms` before the
 * request. A stateless reset cuts it short. */
visit_result visit_make_http3(const visitor *client, const visit_plan *plan, uint64_t pause_ms);
