/* Grows buffers that hold secrets, leaving no copy behind. Free them with buffer_free_secret. */
#pragma once

#include "base/core/buffer.h"

/* buffer_reserve, but wipes a block that the buffer outgrows. */
static inline char *buffer_reserve_secret(buffer *queue, size_t room) {
    if (queue->block && queue->capacity - queue->end < room) {
        buffer larger = {0};
        buffer_reserve(&larger, 2 * buffer_size(queue) + room);
        buffer_append(&larger, buffer_span(queue));
        buffer_free_secret(queue);
        *queue = larger;
    }
    return buffer_reserve(queue, room);
}

static inline void buffer_append_secret(buffer *queue, span bytes) {
    buffer_reserve_secret(queue, bytes.size);
    buffer_append(queue, bytes);
}
