/* Frees buffers that held secrets. Blocks that a buffer outgrew are not reached: reserve the room
 * first. */
#pragma once

#include "base/buffer.h"

static inline void buffer_wipe(buffer *queue) {
    if (queue->block)
        explicit_bzero(queue->block, queue->capacity);
    buffer_free(queue);
}
