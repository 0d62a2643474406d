/* QUIC's integers of variable length (RFC 9000 §16). */
#pragma once

#include "base/core/cursor.h"

static inline uint64_t cursor_varint(cursor *at) {
    static const size_t widths[] = {1, 2, 4, 8};
    static const uint64_t masks[] = {UINT8_MAX >> 2, UINT16_MAX >> 2, UINT32_MAX >> 2,
                                     UINT64_MAX >> 2};
    size_t prefix = at->rest.size > 0 ? (uint8_t)at->rest.data[0] >> 6 : 0;
    return cursor_integer(at, widths[prefix]) & masks[prefix];
}

/* Such an integer, then that many bytes. */
static inline span cursor_varint_vector(cursor *at) {
    uint64_t size = cursor_varint(at);
    return cursor_bytes(at, (size_t)MIN(size, SIZE_MAX));
}
