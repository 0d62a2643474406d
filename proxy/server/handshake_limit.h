/* Applies `limits.handshakes_per_client`. Runs on a worker. */
#pragma once

#include "proxy/ratelimit/limiter.h"

/* Whether `client` may make a full handshake now. If so, it is charged for one. */
bool handshake_limit_admits(rate_worker *limits, const rate_rule *rule, const address *client);
