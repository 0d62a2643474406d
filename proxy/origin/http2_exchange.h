/* An exchange in HTTP/2, as a stream on a connection that other requests share. */
#pragma once

#include "proxy/origin/exchange.h"

/* Never NULL: a failure to start shows when the head is pulled. */
origin_exchange *http2_exchange_start(const exchange_plan *plan);
