/* Fetches that other requests, on any worker, can share. The first to miss leads a flight and fills
 * the store; the others follow: they wait for its head, then read the body while it is written. */
#pragma once

#include "base/core/hash_map.h"
#include "proxy/cache/purge_log.h"
#include "proxy/store/store.h"

typedef struct collapsed_fetch_table collapsed_fetch_table;

typedef enum collapsed_fetch_state {
    COLLAPSED_WAITING,   /* for the head */
    COLLAPSED_SHARED,    /* there is a response, which each follower judges for itself */
    COLLAPSED_DECLINED,  /* the response is the leader's alone: all fetch for themselves, at once */
    COLLAPSED_ABANDONED, /* nothing was learnt: start again */
} collapsed_fetch_state;

/* What could outdate a fetch, as it stood when the fetch began. */
typedef struct fetch_basis {
    purge_stamp stamp;
    uint32_t changes; /* see cache_change_count */
} fetch_basis;

/* Counted. The state changes once, and what follows it below is fixed from then on. */
typedef struct collapsed_fetch {
    fetch_basis basis;
    _Atomic uint64_t written; /* bytes of the body so far */
    _Atomic collapsed_fetch_state state;
    unsigned origin_status;
    store_alternate response; /* if shared; its size may be STORE_SIZE_UNKNOWN */

    struct collapsed_fetch_shard *shard;
    hash_entry entry;
    bool is_listed;
    list followers;
    atomic_uint references;
    char key[];
} collapsed_fetch;

/* Lies inside a request that waits. */
typedef struct collapsed_fetch_follower {
    loop_task *wake;
    list link;
} collapsed_fetch_follower;

collapsed_fetch_table *collapsed_fetch_table_create(void);
void collapsed_fetch_table_destroy(collapsed_fetch_table *table);

/* The flight under `key`, to be released. If there is none, the result is NULL or, given a `basis`,
 * a new flight that the caller leads; `*is_new` tells which. */
collapsed_fetch *collapsed_fetch_join(collapsed_fetch_table *table, span key,
                                      const fetch_basis *basis, bool *is_new);

/* Accepts NULL. The leader first ends the wait and withdraws it. */
void collapsed_fetch_release(collapsed_fetch *collapsed);

/* Lets the next miss lead a new flight. Those on board stay. Anyone may call it, and again. */
void collapsed_fetch_withdraw(collapsed_fetch *collapsed);

/* The follower's task is posted when the wait ends, unless it has already or the follower leaves.
 */
void collapsed_fetch_follow(collapsed_fetch *collapsed, collapsed_fetch_follower *follower);
void collapsed_fetch_leave(collapsed_fetch *collapsed, collapsed_fetch_follower *follower);
bool collapsed_fetch_has_followers(collapsed_fetch *collapsed);

/* For the leader: ends the wait. Copies the metadata and holds the object. */
void collapsed_fetch_share(collapsed_fetch *collapsed, unsigned origin_status,
                           const store_alternate *response);

/* For the leader: withdraws the flight, ends the wait in `state` unless it is over, and releases
 * it. Accepts NULL. */
void collapsed_fetch_end(collapsed_fetch *collapsed, collapsed_fetch_state state,
                         unsigned origin_status);
