/* What a cache is made of, for the files of this folder. */
#pragma once

#include "proxy/cache/collapsed_fetch.h"
#include "proxy/cache/fetch_debt.h"
#include "proxy/cache/hit_for_miss.h"
#include "proxy/cache/invalidation_exchange.h"
#include "proxy/cache/purger.h"
#include "proxy/cache/write_times.h"
#include "proxy/message/reply.h"
#include "proxy/origin/connection.h"

#include <pthread.h>

#define CHANGE_COUNTS 32768
#define CHANGE_LOCKS 64
#define SLICED_REPLY_COUNTS 16384

typedef struct cache cache;
typedef struct cache_worker cache_worker;

struct cache {
    store *storage;
    bool is_enabled; /* if not, the store stays empty, but purges are still followed */
    purger *purges;
    collapsed_fetch_table *collapsed_fetches;
    hit_for_miss_table *hit_for_miss;
    fetch_debt_table *fetch_debts;
    uint64_t name_seed;
    _Atomic uint32_t *change_counts;
    pthread_mutex_t *change_locks;
    uint64_t largest_object;          /* `max_object`, which holds for sliced objects too */
    _Atomic uint32_t *sliced_replies; /* see sliced_object_reply_count */
    write_times *write_times;
    invalidation_exchange *invalidations; /* NULL unless it is enabled */
};

struct cache_worker {
    cache *shared_cache;
    event_loop *loop;
    origin_worker *origins;
    struct peer_client *peers; /* NULL without `cache.peers` */
    list background;           /* the fills that no request owns */
    size_t background_count;
    list slice_fetches;
    size_t slice_fetch_count;
    invalidation_sender invalidations;
};

static inline name_hash cache_hash_name(const cache *shared_cache, span name) {
    return name_hash_of(shared_cache->name_seed, name);
}

/* Rises when an unsafe request changes the resource. If it rose during a fetch, the response may be
 * from before the change. Names may share a count, which costs at worst a needless fetch. */
static inline uint32_t cache_change_count(const cache *shared_cache, name_hash hash) {
    return shared_cache->change_counts[hash.value % CHANGE_COUNTS];
}

static inline void cache_count_change(const cache *shared_cache, name_hash hash) {
    shared_cache->change_counts[hash.value % CHANGE_COUNTS]++;
}

/* Held by an unsafe request while it counts a change and removes the name, and by a fill while it
 * checks that count and commits, so that the old body cannot slip in between. */
static inline pthread_mutex_t *cache_change_lock(const cache *shared_cache, name_hash hash) {
    return &shared_cache->change_locks[hash.value % CHANGE_LOCKS];
}
