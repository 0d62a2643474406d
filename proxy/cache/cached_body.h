/* Reads a response's body from the store, one segment after another. If the store loses the body
 * part way, a refetch supplies the rest. Belongs to one worker. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/cache/conditional_range.h"
#include "proxy/cache/refetch.h"
#include "proxy/store/store.h"

/* Lies inside its owner, who pulls `body`. All zero is closed. */
typedef struct cached_body {
    body body;
    store_object *object;
    segments rest; /* the first is being sent */
    span text;     /* what is left of its text */
    store_reader reader;
    body *source; /* of its stored bytes: the reader, the refetch, or NULL */
    span peeked;
    bool has_failed;
    body_refetch *refetch;
} cached_body;

/* The caller keeps `object` alive until cached_body_close. `waker` is the body's reader and cannot
 * be changed later. Takes over `refetch`, which may be NULL. Fails if the store has already dropped
 * the first bytes needed; close it even then. */
MUST_USE bool cached_body_open(cached_body *cached, store_object *object, segments plan,
                               body_refetch *refetch, loop_task *waker);

/* Whether the first stored bytes can be read, without trying a refetch: PULL_READY, PULL_WAIT or
 * PULL_FAILED. For use before a head is sent. */
pull_status cached_body_probe(cached_body *cached);

void cached_body_close(cached_body *cached);
