/* A queue of bytes in one block from the block cache: append at the back, consume at the front. All
 * zero is an empty buffer that holds no memory. It grows as asked; its owner sets the bound. */
#pragma once

#include "base/core/span.h"

#include <stdarg.h>

typedef struct buffer {
    char *block;
    size_t start, end, capacity;
} buffer;

static inline size_t buffer_size(const buffer *queue) {
    return queue->end - queue->start;
}

/* Valid until the buffer next grows or is freed. */
static inline span buffer_span(const buffer *queue) {
    return (span){queue->block ? queue->block + queue->start : "", buffer_size(queue)};
}

void buffer_grow(buffer *queue, size_t room);

/* Room for `room` bytes at the back; follow with buffer_commit. */
static inline char *buffer_reserve(buffer *queue, size_t room) {
    if (!queue->block || queue->capacity - queue->end < room)
        buffer_grow(queue, room);
    return queue->block + queue->end;
}

static inline void buffer_commit(buffer *queue, size_t size) {
    queue->end += size;
}

static inline void buffer_append(buffer *queue, span bytes) {
    if (bytes.size > 0) {
        memcpy(buffer_reserve(queue, bytes.size), bytes.data, bytes.size);
        queue->end += bytes.size;
    }
}

static inline void buffer_consume(buffer *queue, size_t size) {
    ASSERT(size <= buffer_size(queue));
    queue->start += size;
    if (queue->start == queue->end)
        queue->start = queue->end = 0;
}

void buffer_printf(buffer *queue, const char *format, ...) PRINTF_LIKE(2, 3);
void buffer_vprintf(buffer *queue, const char *format, va_list arguments) PRINTF_LIKE(2, 0);
void buffer_append_decimal(buffer *queue, uint64_t value);
void buffer_append_hex(buffer *queue, span bytes);

/* The low `width` bytes of `value`, most significant first; cursor_integer reads them. */
void buffer_append_integer(buffer *queue, uint64_t value, size_t width);

/* The size of `bytes` in `width` bytes, then the bytes; cursor_vector reads them. */
void buffer_append_vector(buffer *queue, span bytes, size_t width);

/* Text for a log line: quotes, backslashes and bytes outside printable ASCII become \xNN. */
void buffer_append_escaped(buffer *queue, span text);

/* The contents with a NUL after them, which is not counted. */
const char *buffer_text(buffer *queue);

/* Drops the contents and gives the block back. The buffer can be used again. */
void buffer_free(buffer *queue);

/* The same, overwriting the block first. */
void buffer_free_secret(buffer *queue);

/* Gives the block back if the buffer is empty. */
static inline void buffer_rest(buffer *queue) {
    if (queue->block && queue->start == queue->end)
        buffer_free(queue);
}
