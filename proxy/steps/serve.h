/* The last steps, of which one answers whatever reaches them. */
#pragma once

#include "proxy/message/step.h"

/* Answers 404 where the route has no origins. Its options are an `upstream`. */
extern const step no_origin_step;

/* Answers from the cache, which asks the origin for whatever it lacks or may not keep. Its options
 * are `cache_route_options`, and its context a `cache_worker`. */
extern const step cache_step;

/* Connects the client of a tcp:// site to its origin. Its options are an `upstream`, and its
 * context an `origin_worker`. */
extern const step tcp_origin_step;
