/* One request's way through the cache, for the files of this folder. It is a reply, lies in the
 * request's arena, and moves from step to step as its head is pulled:
 *
 *     LOOK_UP ──▶ PROBE ──▶ ANSWERED     a hit (passage.c)
 *        ├──────▶ FOLLOW ─▶ ...          another request's fetch (miss.c)
 *        └──────▶ LEAD ───▶ ...          a fill of its own (miss.c)
 *     RELAY ──────────────▶ ANSWERED     straight to the origin (passage.c) */
#pragma once

#include "proxy/cache/cached_body.h"
#include "proxy/cache/fill.h"

#define INTERIM_HEADS_MOST 8

typedef enum transaction_step {
    STEP_LOOK_UP,
    STEP_PROBE, /* the head is made, and waits for the disk to give the first bytes */
    STEP_FOLLOW,
    STEP_LEAD,
    STEP_RELAY,
    STEP_ANSWERED,
} transaction_step;

typedef struct cache_transaction {
    http_reply reply;
    cache_worker *per_worker;
    loop_task wake; /* what every source wakes; it passes that on to the reply's reader */
    transaction_step step;
    cache_lookup lookup;
    disposition report;
    int64_t lookup_ms; /* of the latest look-up */

    store_lookup pending_find;
    selection selected; /* holds its entry */
    bool skips_store;   /* since a body was lost */

    /* While it misses. */
    name_hash hash;
    span vary; /* learnt from a flight that brought another variant */
    unsigned join_count;
    bool skips_fill; /* see miss_judge_relayed */
    collapsed_fetch *followed;
    collapsed_fetch_follower follower;
    loop_timer wait_timer;
    fill *own_fill;
    fill_client client;
    http_head *interim; /* a queue, in the arena */
    unsigned interim_count, interim_given;

    /* The answer: from the origin, or from the store. */
    http_head *head;
    body *source;
    http_reply *origin;
    request *clone; /* that `origin` answers, if not the request itself */
    http_head own_head;
    store_object *held;
    cached_body cached;
} cache_transaction;

/* Answers with a stored response. The caller keeps its bytes and its object alive. Fails,
 * with nothing to undo, if the part that is asked for is not among the first `written` bytes or
 * about to be. */
MUST_USE bool transaction_serve_stored(cache_transaction *self, const variant *stored,
                                       const store_alternate *response, uint64_t written);

/* The same for a response to this very request, whose own head is given. */
MUST_USE bool transaction_serve_fetched(cache_transaction *self, const http_head *head,
                                        const variant *stored, const store_alternate *response);

/* Answers with the selected response, whose body is whole. */
void transaction_serve_selected(cache_transaction *self, cache_outcome outcome);

/* Sends the request to the origin as it is. */
void transaction_relay(cache_transaction *self);
