/* Sends requests to peers, over one connection to each. A peer that fails, falls silent or is slow
 * is marked down for the whole proxy, and is pinged in the background until it answers promptly.
 * Belongs to one worker. */
#pragma once

#include "proxy/peers/roster.h"
#include "proxy/peers/wire.h"

#include "base/core/hash_map.h"

enum {
    PEER_SILENCE_MS = 500, /* the longest wait for a peer that sends nothing */
    PEER_INTERIM_HEADS_MOST = 8,
};

typedef struct peer_directory peer_directory;
typedef struct peer_client peer_client;

peer_client *peer_client_create(peer_directory *directory, event_loop *loop);

/* Close every exchange first. Accepts NULL. */
void peer_client_destroy(peer_client *client);

/* Valid until the next call on the client or on one of its exchanges. */
const peer_roster *peer_client_roster(peer_client *client);

/* One request and its answer. It lies inside its owner. All zero is closed. */
typedef struct peer_exchange {
    peer_answer answer; /* once peer_exchange_head has given the final head, or has failed */
    bool has_ended;     /* the whole body has arrived */
    bool is_slow;       /* the body is still coming, but its peer has been marked down */
    http_fields trailers;

    struct remote_peer *remote; /* NULL once nothing more can come */
    hash_entry entry;
    uint32_t number;
    memory_arena *arena;
    body *woken;
    http_head *heads[PEER_INTERIM_HEADS_MOST + 1];
    unsigned head_count, heads_pulled;
    bool has_final_head;
    uint64_t bytes_expected; /* or HTTP_LENGTH_UNKNOWN */
    size_t bytes_uncredited;
    buffer received;
} peer_exchange;

/* `woken` is given body_wake whenever there may be something new to pull. Heads lie in the
 * request's arena. */
void peer_exchange_start(peer_exchange *exchange, peer_client *client, uint64_t peer_id,
                         request *req, const peer_query *query, body *woken);

/* As reply_head, or PULL_FAILED if the peer has declined or failed. */
pull_status peer_exchange_head(peer_exchange *exchange, http_head **head);

/* As body_peek and body_consume. */
pull_status peer_exchange_peek(peer_exchange *exchange, span *bytes);
void peer_exchange_consume(peer_exchange *exchange, size_t size);

void peer_exchange_close(peer_exchange *exchange);
