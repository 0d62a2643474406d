/* Fetches that other requests, on any worker, can share. The first to miss leads a flight and fills
 * the store; the others follow: they wait for its head, then read the body while it is written. */
#pragma once

#include "base/core/hash_map.h"
#include "proxy/cache/purge_log.h"
#include "proxy/store/store.h"

typedef struct flight_table flight_table;

typedef enum flight_state {
    FLIGHT_WAITING,   /* for the head */
    FLIGHT_SHARED,    /* there is a response, which each follower judges for itself */
    FLIGHT_DECLINED,  /* the response is the leader's alone: all fetch for themselves, at once */
    FLIGHT_ABANDONED, /* nothing was learnt: start again */
} flight_state;

/* What could outdate a fetch, as it stood when the fetch began. */
typedef struct fetch_basis {
    purge_stamp stamp;
    uint32_t changes; /* see hints_changes */
} fetch_basis;

/* Counted. The state changes once, and what follows it below is fixed from then on. */
typedef struct flight {
    fetch_basis basis;
    _Atomic uint64_t written; /* bytes of the body so far */
    _Atomic flight_state state;
    unsigned origin_status;
    store_alternate response; /* if shared; its size may be STORE_SIZE_UNKNOWN */

    struct flight_slice *slice;
    hash_entry entry;
    bool is_listed;
    list followers;
    atomic_uint references;
    char key[];
} flight;

/* Lies inside a request that waits. */
typedef struct flight_follower {
    loop_task *wake;
    list link;
} flight_follower;

flight_table *flight_table_create(void);
void flight_table_destroy(flight_table *table);

/* The flight under `key`, to be released. If there is none, the result is NULL or, given a `basis`,
 * a new flight that the caller leads; `*is_new` tells which. */
flight *flight_board(flight_table *table, span key, const fetch_basis *basis, bool *is_new);

/* Accepts NULL. The leader first ends the wait and withdraws it. */
void flight_release(flight *shared);

/* Lets the next miss lead a new flight. Those on board stay. Anyone may call it, and again. */
void flight_withdraw(flight *shared);

/* The follower's task is posted when the wait ends, unless it has already or the follower leaves.
 */
void flight_follow(flight *shared, flight_follower *follower);
void flight_leave(flight *shared, flight_follower *follower);
bool flight_has_followers(flight *shared);

/* For the leader: ends the wait. Copies the metadata and holds the object. */
void flight_share(flight *shared, unsigned origin_status, const store_alternate *response);

/* For the leader: withdraws the flight, ends the wait in `state` unless it is over, and releases
 * it. Accepts NULL. */
void flight_end(flight *shared, flight_state state, unsigned origin_status);
