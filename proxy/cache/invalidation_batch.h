/* How invalidations travel between proxies: queued, paced and batched by the sender, and put
 * together again by each receiver. Every batch is sent twice, since a broadcast may be lost, and
 * taken once. No I/O and no locks; the caller passes the time.
 *
 * The payload of BROADCAST_INVALIDATIONS, with integers most significant byte first:
 *
 *     the batch's serial (8), this part's index (1), the number of parts (1), the part's bytes
 *
 * A batch has several parts only if one URL is too long for a broadcast. Its bytes are, for each
 * invalidation: flags (1; the lowest bit is `has_extras`), then `name` and `target`, each after its
 * length (2). */
#pragma once

#include "base/core/buffer.h"
#include "base/core/cursor.h"
#include "dcache/tier/broadcast.h"

#define INVALIDATION_BYTES_MOST (64 * KIB)
#define INVALIDATION_QUEUE_BYTES_MOST (4 * MIB)

enum {
    INVALIDATION_BURST = 16, /* broadcasts that may leave at once; after them, one a millisecond */
    INVALIDATION_REPEAT_MS = 50,
    INVALIDATION_SENDERS_MOST = 1024,
};

/* One URL that an unsafe request has changed. It owns nothing. */
typedef struct invalidation {
    span name;       /* without extras; see key.h */
    span target;     /* as the client wrote it, if the name has it otherwise; else empty */
    bool has_extras; /* the URL may have other names too */
} invalidation;

/* Fails, appending nothing, if it is over INVALIDATION_BYTES_MOST or `out` would pass
 * INVALIDATION_QUEUE_BYTES_MOST. */
MUST_USE bool invalidation_append(buffer *out, const invalidation *changed);

/* False at the end, and at bytes that are no invalidation. */
MUST_USE bool invalidation_next(cursor *at, invalidation *changed);

typedef struct invalidation_outbox invalidation_outbox;

invalidation_outbox *invalidation_outbox_create(uint64_t random_seed);
void invalidation_outbox_destroy(invalidation_outbox *outbox);

typedef enum outbox_outcome {
    OUTBOX_QUEUED,
    OUTBOX_MERGED, /* with an equal one that has yet to leave */
    OUTBOX_DROPPED,
} outbox_outcome;

outbox_outcome invalidation_outbox_add(invalidation_outbox *outbox, const invalidation *changed);

typedef void broadcast_function(void *context, span payload);

/* Sends what is due. Returns when to call again, or 0 if nothing is left. */
uint64_t invalidation_outbox_send(invalidation_outbox *outbox, uint64_t now_ms,
                                  broadcast_function *send, void *context);

typedef struct invalidation_inbox invalidation_inbox;

invalidation_inbox *invalidation_inbox_create(void);
void invalidation_inbox_destroy(invalidation_inbox *inbox);

/* The bytes of the batch that this message completes, valid until the next call. Empty if it
 * completes none, or that batch has come before. */
span invalidation_inbox_take(invalidation_inbox *inbox, const farm_broadcast *message);
