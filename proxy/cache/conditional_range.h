/* Applies a request's conditions and ranges to a whole response, giving a 304, a 206, a 416, or the
 * response unchanged. No I/O. */
#pragma once

#include "proxy/cache/lookup.h"
#include "proxy/cache/range.h"

/* Generated text, such as a multipart boundary, then a part of the stored body. Either may be
 * empty. */
typedef struct segment {
    span text;
    byte_range part; /* its size may be HTTP_LENGTH_UNKNOWN */
} segment;

typedef ARRAY_OF(const segment) segments;

/* `head` comes with the whole body's length and is changed in place. Returns the body to send, in
 * the request's arena; no segments if there is none. */
segments conditional_range_apply(const cache_lookup *lookup, http_head *head, int64_t modified_s,
                                 int64_t now_ms);
