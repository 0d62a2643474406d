#include "base/core/buffer.h"

#include "base/core/block_cache.h"
#include "base/core/cursor.h"

#include <stdarg.h>
#include <stdio.h>

void buffer_grow(buffer *queue, size_t room) {
    size_t size = buffer_size(queue);

    /* Moving the contents to the front of the block pays only if it moves no more bytes than it
     * frees. */
    if (queue->block && size + room <= queue->capacity && size <= queue->start) {
        memcpy(queue->block, queue->block + queue->start, size);
        *queue = (buffer){queue->block, 0, size, queue->capacity};
        return;
    }
    size_t capacity = MAX(size + room, size + size / 2);
    char *block = block_cache_take(&capacity);
    if (queue->block)
        memcpy(block, queue->block + queue->start, size);
    buffer_free(queue);
    *queue = (buffer){block, 0, size, capacity};
}

void buffer_vprintf(buffer *queue, const char *format, va_list arguments) {
    for (size_t room = 256;;) {
        va_list attempt;
        va_copy(attempt, arguments);
        int length = vsnprintf(buffer_reserve(queue, room), room, format, attempt);
        va_end(attempt);
        ASSERT(length >= 0);
        if ((size_t)length < room) {
            buffer_commit(queue, (size_t)length);
            return;
        }
        room = (size_t)length + 1;
    }
}

void buffer_printf(buffer *queue, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(queue, format, arguments);
    va_end(arguments);
}

void buffer_append_decimal(buffer *queue, uint64_t value) {
    decimal_digits digits;
    buffer_append(queue, span_decimal(&digits, value));
}

void buffer_append_hex(buffer *queue, span bytes) {
    char *at = buffer_reserve(queue, bytes.size * 2);
    for (size_t i = 0; i < bytes.size; i++) {
        *at++ = "0123456789abcdef"[(uint8_t)bytes.data[i] >> 4];
        *at++ = "0123456789abcdef"[bytes.data[i] & 15];
    }
    buffer_commit(queue, bytes.size * 2);
}

void buffer_append_integer(buffer *queue, uint64_t value, size_t width) {
    integer_store(buffer_reserve(queue, width), value, width);
    buffer_commit(queue, width);
}

void buffer_append_vector(buffer *queue, span bytes, size_t width) {
    char *place = buffer_reserve(queue, width + bytes.size);
    integer_store(place, bytes.size, width);
    if (bytes.size > 0)
        memcpy(place + width, bytes.data, bytes.size);
    buffer_commit(queue, width + bytes.size);
}

void buffer_append_escaped(buffer *queue, span text) {
    for (size_t i = 0; i < text.size; i++) {
        uint8_t c = (uint8_t)text.data[i];
        if (c >= ' ' && c <= '~' && c != '"' && c != '\\') {
            buffer_append(queue, span_make(&c, 1));
        } else {
            buffer_append(queue, SPAN("\\x"));
            buffer_append_hex(queue, span_make(&c, 1));
        }
    }
}

const char *buffer_text(buffer *queue) {
    *buffer_reserve(queue, 1) = '\0';
    return queue->block + queue->start;
}

void buffer_free(buffer *queue) {
    if (queue->block)
        block_cache_give(queue->block, queue->capacity);
    *queue = (buffer){0};
}

void buffer_free_secret(buffer *queue) {
    if (queue->block)
        explicit_bzero(queue->block, queue->capacity);
    buffer_free(queue);
}
