/* What a cache is made of, for the files of this folder. */
#pragma once

#include "proxy/cache/cache.h"
#include "proxy/cache/flight.h"
#include "proxy/cache/hints.h"
#include "proxy/cache/purger.h"

/* With `proxy.cache` off, all of it is zero. */
struct cache {
    store *bytes;
    bool has_disk;
    purger *purges;
    flight_table *flights;
    hints *notes;
};

struct cache_worker {
    cache *shared;
    loop *events;
    list background; /* the fills that no request owns */
    size_t background_count;
};
