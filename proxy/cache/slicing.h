/* The rules for keeping an object in slices (RFC 9111 §3.3, §3.4): which responses are cut up, and
 * which may be put together. No I/O.
 *
 * A slice is SLICE_SIZE bytes of the object, from a multiple of that size. A piece is what one
 * response gave of one slice: usually all of it. */
#pragma once

#include "base/http/http_message.h"
#include "proxy/cache/range.h"

#define SLICE_SIZE MIB

/* A whole body of up to this size is always kept as one, even if it came as a 206. */
#define SLICING_SMALL_MOST (4 * MIB)

/* The same for a 200, as long as the store can take it. */
#define SLICING_WHOLE_MOST (32 * MIB)

static inline uint64_t slice_start(uint64_t offset) {
    return offset - offset % SLICE_SIZE;
}

/* The first bytes of `part`: those that lie in one slice. */
static inline byte_range slice_clip(byte_range part) {
    return (byte_range){part.offset, MIN(part.size, SLICE_SIZE - part.offset % SLICE_SIZE)};
}

/* The bytes that a response carries, and the size of the object that they belong to. */
typedef struct response_extent {
    byte_range part;
    uint64_t total;
} response_extent;

/* For a 200 of stated length, or a 206 of one range. Fails on any other response, and on one whose
 * length contradicts its Content-Range. */
MUST_USE bool slicing_extent(const http_head *response, response_extent *extent);

/* One contradiction can be read: asked for the last N bytes, an origin sends N, but counts one more
 * in both the last position and the total. Such a part must never be combined with another. */
MUST_USE bool slicing_miscounted_extent(span range_field, const http_head *response,
                                        response_extent *extent);

/* The validator that ties slices together, or empty if there is none: a strong ETag or, with no
 * ETag at all, a Last-Modified at least a minute before the Date (RFC 9110 §8.8.2.2). */
span slicing_validator(const http_fields *response);

/* Whether the two have the same validator and coding. The caller compares their sizes. */
bool slicing_is_same_version(const http_fields *stored, const http_fields *response);

/* Whether the origin has shown, or failed to deny, that it sends only whole bodies. */
bool slicing_origin_ignores_ranges(const http_head *response, bool was_asked_for_range);

typedef struct slicing_limits {
    uint64_t largest_body;   /* that the store keeps in one */
    uint64_t largest_object; /* that the operator allows */
} slicing_limits;

/* Whether a storable response is kept in slices. */
bool slicing_applies(const http_head *response, response_extent extent, bool was_asked_for_range,
                     slicing_limits limits);

/* The shortest range that holds every byte of `slice` that is in none of the pieces. */
byte_range slicing_gap(byte_range slice, const byte_range *pieces, size_t count);
