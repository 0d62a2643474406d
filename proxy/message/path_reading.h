/* The ways in which an origin may read more into a path than RFC 3986 does. A rule about a path
 * holds only if it holds for every reading. No I/O. */
#pragma once

#include "base/core/arena.h"

/* A set of these flags. The strict reading has none: it decodes every escape but %2F. */
typedef unsigned path_reading;

enum {
    READING_STRICT = 0,
    READING_DECODES_SLASH = 1,
    READING_TAKES_BACKSLASH = 2,
    READING_DROPS_PARAMETERS = 4, /* from `;` to the end of the segment */
    READING_MERGES_SLASHES = 8,
};

/* Whether every reading leaves the path as it is. */
bool path_is_plain(span path);

/* The flags that can make a difference to this path. */
path_reading path_doubts(span path);

/* Steps through the readings that `doubts` allows, from READING_STRICT and at last back to it. */
static inline path_reading path_reading_next(path_reading reading, path_reading doubts) {
    return (reading - doubts) & doubts;
}

/* The decoded path, in which dot segments remain. */
span path_read(memory_arena *arena, span path, path_reading reading);

/* Where in `path` the byte at this offset of its strict reading is spelt. */
size_t path_spelt_offset(span path, size_t read_offset);

/* Resolves dot segments, plain or percent-encoded. The same view if there are none. */
span path_resolve_dots(memory_arena *arena, span path);

/* Whether any reading finds a `..` segment. */
bool path_may_climb(span path);
