/* Byte ranges (RFC 9110 §14). No I/O. */
#pragma once

#include "base/core/arena.h"

#define RANGES_MOST 16

typedef struct byte_range {
    uint64_t offset, size;
} byte_range;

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
