/* The messages that pass in batches between clients and the farm thread. A batch is a buffer of
 * parcels, and never leaves the process. */
#pragma once

#include "base/core/cursor.h"
#include "base/core/secret_buffer.h"
#include "dcache/dcache.h"

typedef enum parcel_kind {
    PARCEL_WRITE,
    PARCEL_LOOK_UP,
    PARCEL_ROLL_CALL,
    PARCEL_ANSWER, /* the only kind that goes to a client; a roll call's ids are the value */
} parcel_kind;

typedef struct parcel {
    parcel_kind kind;
    dcache_result result;
    uint64_t ticket;
    record item;
} parcel;

static inline void parcel_append(buffer *batch, const parcel *message) {
    buffer_reserve_secret(batch,
                          sizeof *message + message->item.key.size + message->item.value.size);
    buffer_append(batch, span_make(message, sizeof *message));
    buffer_append(batch, message->item.key);
    buffer_append(batch, message->item.value);
}

/* The parcel points into the batch. False at its end. */
static inline bool parcel_next(cursor *batch, parcel *message) {
    span fixed_part = cursor_bytes(batch, sizeof *message);
    if (batch->failed)
        return false;
    memcpy(message, fixed_part.data, sizeof *message);
    message->item.key = cursor_bytes(batch, message->item.key.size);
    message->item.value = cursor_bytes(batch, message->item.value.size);
    return true;
}
