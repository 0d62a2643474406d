/* Hands nghttp3 the frames of a client's control stream only whole, and only if their lengths
 * agree with their fields. nghttp3 0.8 aborts on a PRIORITY_UPDATE frame that arrives in two
 * particular pieces, and loses its place after a frame with spare bytes. No I/O. */
#pragma once

#include "base/core/buffer.h"

enum {
    CONTROL_FRAME_MOST_BYTES = 1024
}; /* of the frames that nghttp3 reads; others may be longer */

typedef enum control_status {
    CONTROL_WAIT, /* the input is used up */
    CONTROL_READY,
    CONTROL_MALFORMED,
    CONTROL_TOO_LONG,
} control_status;

/* For one of the client's unidirectional streams. All zero is its start. */
typedef struct control_guard {
    buffer held;
    uint64_t bytes_to_skip;
    bool has_type, is_control, is_held_used;
} control_guard;

/* Takes bytes from the front of `*input`. With CONTROL_READY, `*piece` is for nghttp3, and lasts
 * until the next call. Streams of other types pass as they are. A frame of an unknown type loses
 * its payload. */
control_status control_guard_next(control_guard *guard, span *input, span *piece);

void control_guard_free(control_guard *guard);
