/* What a cache is made of, for the files of this folder. */
#pragma once

#include "proxy/cache/cache.h"
#include "proxy/cache/flight.h"
#include "proxy/cache/hints.h"
#include "proxy/cache/purger.h"

#include <pthread.h>

#define CHANGE_LOCKS 64

struct cache {
    store *bytes;
    bool is_enabled; /* if not, the store stays empty, but purges are still followed */
    purger *purges;
    flight_table *flights;
    hints *notes;
    pthread_mutex_t *change_locks;
};

struct cache_worker {
    cache *shared;
    event_loop *loop;
    list background; /* the fills that no request owns */
    size_t background_count;
};

/* Held by an unsafe request while it counts a change and removes the name, and by a fill while it
 * checks that count and commits, so that the old body cannot slip in between. */
static inline pthread_mutex_t *cache_change_lock(const cache *objects, hint_key key) {
    return &objects->change_locks[key.hash % CHANGE_LOCKS];
}
