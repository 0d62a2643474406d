/* The state of one request in the cache, and the ways to give it a response. For the files of this
 * folder. A transaction is a reply and lies in the request's arena. serve.c moves it from step to
 * step as its head is pulled:
 *
 *     LOOK_UP ──▶ PROBE ──▶ ANSWERED     a hit
 *        ├──────▶ FOLLOW ─▶ ...          waits for another request's fetch (miss.c)
 *        └──────▶ LEAD ───▶ ...          waits for a fill of its own (miss.c)
 *     RELAY ──────────────▶ ANSWERED     straight to the origin */
#pragma once

#include "proxy/cache/cached_body.h"
#include "proxy/cache/fill.h"
#include "proxy/cache/post_reply.h"
#include "proxy/cache/stored_body.h"

typedef enum transaction_state {
    TRANSACTION_LOOK_UP,
    TRANSACTION_PROBE,        /* the head is made, and waits for the disk to give the first bytes */
    TRANSACTION_PROBE_SLICES, /* the same for a sliced object, whose bytes may need a fetch */
    TRANSACTION_FOLLOW,
    TRANSACTION_LEAD,
    TRANSACTION_RELAY,
    TRANSACTION_ANSWERED,
} transaction_state;

typedef struct cache_transaction {
    http_reply reply;
    cache_worker *per_worker;
    loop_task wake; /* what every source wakes; it passes that on to the reply's reader */
    transaction_state state;
    cache_lookup lookup;
    disposition report;
    int64_t lookup_ms; /* of the latest look-up */

    store_lookup pending_find;
    selection selected; /* holds its entry */
    bool skips_store;   /* since a body was lost */

    /* While it misses. */
    name_hash hash;
    span vary; /* from a collapsed fetch that brought another variant */
    unsigned join_count;
    bool skips_fill; /* see miss_judge_relayed */
    collapsed_fetch *followed;
    collapsed_fetch_follower follower;
    loop_timer wait_timer;
    fill *own_fill;
    http_head *interim; /* a queue, in the arena */
    unsigned interim_count, interim_given;

    /* The answer: from the origin, or from the store. */
    http_head *head;
    body *source;
    http_reply *origin;
    request *clone;   /* that `origin` answers, if not the request itself */
    post_reply *post; /* if the request is a POST whose reply might be stored */
    http_head own_head;
    store_object *held;
    cached_body cached;
    struct sliced_body *sliced; /* in place of `cached` */
    stored_body for_filters;
} cache_transaction;

/* Answers with a stored response, whose metadata and object the caller keeps alive. Fails, with
 * nothing to undo, if the requested range begins far beyond the `written` bytes, has been
 * dropped, or is one of several that might be. */
MUST_USE bool transaction_serve_stored(cache_transaction *self, const variant *stored,
                                       const store_alternate *response, uint64_t written);

/* The same for a response to this very request, whose own head is given. */
MUST_USE bool transaction_serve_fetched(cache_transaction *self, const http_head *head,
                                        const variant *stored, const store_alternate *response);

/* The same for a result of FILL_SLICING. */
void transaction_serve_slicing(cache_transaction *self, const fill_result *result);

/* TRANSACTION_PROBE_SLICES. After PULL_FAILED, restart the transaction. */
pull_status transaction_probe_slices(cache_transaction *self);

/* Closes the body that the transaction reads from the store, if any. */
void transaction_close_body(cache_transaction *self);

/* Answers with the selected response, whose body is whole. */
void transaction_serve_selected(cache_transaction *self, cache_outcome outcome);

/* Sends the request to the origin as it is. */
void transaction_relay(cache_transaction *self);

/* Passes on the given reply, which the transaction will close. */
void transaction_relay_from(cache_transaction *self, http_reply *origin);

/* For a stored body that could not be read: goes back to the lookup, which will now be a miss. */
void transaction_restart(cache_transaction *self);
