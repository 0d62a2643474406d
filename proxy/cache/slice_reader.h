/* Reads a reply's bytes of one slice, wherever they are: in the store, in another request's fetch,
 * or at the origin. If a source fails it goes on from another. Belongs to one worker. */
#pragma once

#include "proxy/cache/slice_fetch.h"

/* What the readers of one reply share. */
typedef struct slice_context {
    sliced_object object;
    slice_order order;
    loop_task *wake;
    bool may_fetch;
    bool is_committed;      /* the head is sent, so a fetch that failed is worth another try */
    bool follows_response;  /* the next piece is listed by a fetch, which waits to be followed */
    bool has_private_bytes; /* that the origin sent for this client alone */
    uint64_t missed_bytes;  /* that came from fetches since the last that came from the store */
} slice_context;

typedef enum slice_reader_state {
    SLICE_CLOSED,
    SLICE_SEEKING,
    SLICE_FINDING, /* in the store */
    SLICE_FOLLOWING,
    SLICE_READING,
    SLICE_FAILED,
} slice_reader_state;

/* All zero is closed. It cannot be moved while it is open. */
typedef struct slice_reader {
    slice_context *context;
    slice_reader_state state;
    uint64_t position, end; /* places in the object */
    uint64_t range_end;     /* of the range that this slice is part of */
    unsigned failures;      /* since `failed_at` */
    uint64_t failed_at;
    bool skips_store;

    store_lookup find;
    const store_entry *slice;
    collapsed_fetch *followed;
    collapsed_fetch_follower follower;
    bool is_leader, is_timed;
    loop_timer wait_timer;
    store_reader piece;
} slice_reader;

/* For those bytes of `rest` that lie in its first slice. Begins to look for them. */
void slice_reader_open(slice_reader *self, slice_context *context, byte_range rest);
void slice_reader_close(slice_reader *self);

/* For a reader whose turn is yet to come: gets its bytes on their way, but retries nothing. */
void slice_reader_prepare(slice_reader *self);

/* As body_peek and body_consume. */
pull_status slice_reader_peek(slice_reader *self, span *bytes);
void slice_reader_consume(slice_reader *self, size_t size);
