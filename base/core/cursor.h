/* The checked reader for binary formats. A read past the end gives zeros or an empty span and sets
 * `failed`, so a parser reads a whole structure and checks once. */
#pragma once

#include "base/core/span.h"

#include <endian.h>

typedef struct cursor {
    span rest;
    bool failed;
} cursor;

static inline cursor cursor_over(span bytes) {
    return (cursor){bytes, false};
}

static inline span cursor_bytes(cursor *at, size_t size) {
    if (at->failed || size > at->rest.size) {
        *at = (cursor){SPAN(""), true};
        return at->rest;
    }
    span taken = span_first(at->rest, size);
    at->rest = span_after(at->rest, size);
    return taken;
}

/* Fills `into` with the next `size` bytes. Leaves it alone if there are fewer. */
static inline void cursor_copy(cursor *at, void *into, size_t size) {
    span bytes = cursor_bytes(at, size);
    memcpy(into, bytes.data, bytes.size);
}

/* An unsigned integer of 1 to 8 bytes, most significant first. */
static inline uint64_t cursor_integer(cursor *at, size_t width) {
    span bytes = cursor_bytes(at, width);
    uint64_t value = 0;
    if (bytes.size == width) /* one load, where `width` is a constant */
        memcpy((char *)&value + sizeof value - width, bytes.data, width);
    return be64toh(value);
}

/* A length of `width` bytes, then that many bytes. */
static inline span cursor_vector(cursor *at, size_t width) {
    return cursor_bytes(at, (size_t)cursor_integer(at, width));
}

/* Writes what cursor_integer reads, for fixed layouts. */
static inline void integer_store(void *place, uint64_t value, size_t width) {
    value = htobe64(value);
    memcpy(place, (const char *)&value + sizeof value - width, width);
}
