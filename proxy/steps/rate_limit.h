/* Refuses a request that is over one of its route's limits, with 429 and Retry-After. On a tcp://
 * site each connection counts as a request. Its options are a `rate_rules`, and its context is the
 * worker's `rate_worker`. */
#pragma once

#include "proxy/message/step.h"

extern const step rate_limit_step;
