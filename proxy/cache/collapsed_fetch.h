/* Request collapsing: one origin fetch serves many requests, on any worker. The first request to
 * miss is the leader, and fills the store. The others are followers: they wait for the head, then
 * read the body while it is written. */
#pragma once

#include "base/core/hash_map.h"
#include "proxy/cache/purge_log.h"
#include "proxy/store/store.h"

typedef struct collapsed_fetch_table collapsed_fetch_table;

typedef enum collapsed_fetch_state {
    COLLAPSED_WAITING,   /* for the head */
    COLLAPSED_SHARED,    /* there is a response, which each follower judges for itself */
    COLLAPSED_DECLINED,  /* the response cannot be shared: each follower fetches its own */
    COLLAPSED_ABANDONED, /* the leader got nothing that concerns others: look up again */
} collapsed_fetch_state;

/* The purge stamp and change count when a fetch began. Comparing them with the current ones shows
 * whether a purge or an unsafe request has outdated its response. */
typedef struct fetch_basis {
    purge_stamp stamp;
    uint32_t changes; /* see cache_change_count */
} fetch_basis;

/* Reference-counted. `state` changes once; `origin_status` and `response` are fixed from then
 * on. */
typedef struct collapsed_fetch {
    fetch_basis basis;
    _Atomic uint64_t written; /* bytes of the body so far */
    _Atomic collapsed_fetch_state state;
    unsigned origin_status;
    store_alternate response; /* if shared; its size may be STORE_SIZE_UNKNOWN */

    /* The leader may set this to a task, which is posted whenever a follower comes or leaves. */
    loop_task *_Atomic leader;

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

/* Returns the fetch under `key`, which the caller must release. If there is none, returns NULL or,
 * given a `basis`, a new one that the caller leads; `*is_new` tells which. */
collapsed_fetch *collapsed_fetch_join(collapsed_fetch_table *table, span key,
                                      const fetch_basis *basis, bool *is_new);

/* Accepts NULL. The leader calls collapsed_fetch_end instead. */
void collapsed_fetch_release(collapsed_fetch *collapsed);

/* Takes it out of the table, so that the next miss starts a new fetch. Requests that have joined
 * keep it. Any of them may call this, more than once. */
void collapsed_fetch_withdraw(collapsed_fetch *collapsed);

/* The follower's task is posted when the state changes. It is not posted if the state has changed
 * already, or after the follower leaves. */
void collapsed_fetch_follow(collapsed_fetch *collapsed, collapsed_fetch_follower *follower);
void collapsed_fetch_leave(collapsed_fetch *collapsed, collapsed_fetch_follower *follower);

/* For the leader: ends the wait. Copies the metadata and holds the object. */
void collapsed_fetch_share(collapsed_fetch *collapsed, unsigned origin_status,
                           const store_alternate *response);

/* For the leader: withdraws and releases the fetch. If it is still waiting, sets `state` and wakes
 * the followers. Accepts NULL. */
void collapsed_fetch_end(collapsed_fetch *collapsed, collapsed_fetch_state state,
                         unsigned origin_status);
