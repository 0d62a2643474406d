/* Byte ranges (RFC 9110 §14). No I/O. */
#pragma once

#include "base/http/http_message.h"

#define RANGES_MOST 16

/* The largest object that a Content-Range may speak of. */
#define RANGE_TOTAL_MOST (UINT64_C(1) << 62)

typedef struct byte_range {
    uint64_t offset, size;
} byte_range;

static inline uint64_t range_end(byte_range part) {
    return part.offset + part.size;
}

static inline bool range_has(byte_range part, uint64_t offset) {
    return offset >= part.offset && offset - part.offset < part.size;
}

static inline bool range_contains(byte_range outer, byte_range inner) {
    return inner.offset >= outer.offset && range_end(inner) <= range_end(outer);
}

typedef struct range_set {
    byte_range items[RANGES_MOST];
    size_t count;
} range_set;

typedef enum range_verdict {
    RANGE_IGNORED, /* malformed, of another unit, or dearer than the whole: send the whole */
    RANGE_SATISFIABLE,
    RANGE_UNSATISFIABLE,
} range_verdict;

/* Applies a Range field to a body of `total` bytes. */
range_verdict range_select(span field, uint64_t total, range_set *selected);

/* The value for Content-Range. */
span range_describe(memory_arena *arena, byte_range part, uint64_t total);

/* Whether a Content-Range describes the whole of a body of `total` bytes. */
bool range_is_whole(span content_range, uint64_t total);

/* Fails unless it gives one range of bytes, inside a total that it states. */
MUST_USE bool range_read_content_range(span content_range, byte_range *part, uint64_t *total);

/* The value for Range. It is open-ended if the part reaches `total`. */
span range_request(memory_arena *arena, byte_range part, uint64_t total);

/* The head of the 200 that a 206 or 304 speaks of, but for its length. */
http_head range_head_of_whole(memory_arena *arena, const http_head *partial);
