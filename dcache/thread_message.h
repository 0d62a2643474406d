/* The messages that pass in batches between clients and the farm thread. A batch is a buffer of
 * messages, and never leaves the process. */
#pragma once

#include "base/core/cursor.h"
#include "base/core/secret_buffer.h"
#include "dcache/dcache.h"

typedef enum thread_message_kind {
    THREAD_MESSAGE_WRITE,
    THREAD_MESSAGE_LOOK_UP,
    THREAD_MESSAGE_CONFIRM,
    THREAD_MESSAGE_BROADCAST, /* the ticket is its kind, and the value its payload */
    /* The only kind that goes to a client. For a confirmation its value is: whether the order is
     * held (1), then each member's standing (1), the size of its name (1) and the name. */
    THREAD_MESSAGE_ANSWER,
} thread_message_kind;

typedef struct thread_message {
    thread_message_kind kind;
    dcache_result result;
    uint64_t ticket;
    record item;
} thread_message;

static inline void thread_message_append(buffer *batch, const thread_message *message) {
    buffer_reserve_secret(batch,
                          sizeof *message + message->item.key.size + message->item.value.size);
    buffer_append(batch, span_make(message, sizeof *message));
    buffer_append(batch, message->item.key);
    buffer_append(batch, message->item.value);
}

/* The message points into the batch. False at its end. */
static inline bool thread_message_next(cursor *batch, thread_message *message) {
    span fixed_part = cursor_bytes(batch, sizeof *message);
    if (batch->failed)
        return false;
    memcpy(message, fixed_part.data, sizeof *message);
    message->item.key = cursor_bytes(batch, message->item.key.size);
    message->item.value = cursor_bytes(batch, message->item.value.size);
    return true;
}
