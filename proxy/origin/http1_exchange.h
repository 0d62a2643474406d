/* An exchange in HTTP/1.1, on a connection that carries one request at a time. After a 101 it is a
 * tunnel. With a tcp:// origin it is one from the start, under a 101 that it makes up. */
#pragma once

#include "proxy/origin/exchange.h"

/* Never NULL: a failure to start shows when the head is pulled. */
origin_exchange *http1_exchange_start(const exchange_plan *plan);
