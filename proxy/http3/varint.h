/* QUIC's integers of variable length (RFC 9000 §16). */
#pragma once

#include "base/core/cursor.h"

static inline uint64_t cursor_varint(cursor *at) {
    size_t width = at->rest.size > 0 ? (size_t)1 << ((uint8_t)at->rest.data[0] >> 6) : 1;
    return cursor_integer(at, width) & (UINT64_MAX >> (66 - 8 * width));
}

/* Such an integer, then that many bytes. */
static inline span cursor_varint_vector(cursor *at) {
    uint64_t size = cursor_varint(at);
    return cursor_bytes(at, (size_t)MIN(size, SIZE_MAX));
}
