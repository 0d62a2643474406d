/* A request's body that can be read again from its start, so that a request which an origin
 * declined can go to another. It keeps a copy of what has been read until it is released. The copy
 * holds 64 KiB, or about 4 MiB for a few of a worker's requests at a time. When that is full, the
 * body waits to be released. Belongs to the request's worker. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/message/body.h"

typedef struct body_replay {
    body body;
    body *source;
    size_t *large_count; /* the worker's replays that hold more than 64 KiB */
    buffer kept;
    size_t offset; /* of the next byte in `kept` */
    span offered;  /* by the source, at the last peek */
    bool is_large;
    bool is_full; /* its reader is woken when this is set */
    bool is_released;
} body_replay;

void body_replay_init(body_replay *replay, body *source, size_t *large_count);

/* Begins again at the first byte, for a new reader. Only before it is released. */
void body_replay_rewind(body_replay *replay, loop_task *reader);

/* It will not be rewound again, so it keeps nothing more. */
void body_replay_release(body_replay *replay);

/* Accepts all zero. */
void body_replay_free(body_replay *replay);
