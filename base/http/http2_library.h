/* What the server's and the client's side of HTTP/2 share in their use of nghttp2. */
#pragma once

#include "base/http/http_message.h"

#include <nghttp2/nghttp2.h>

enum { HTTP2_FRAME_HEAD_BYTES = 9 };

/* For a new session. It draws on the calling thread's free lists. */
nghttp2_mem http2_allocator(void);

static inline nghttp2_nv http2_field(span name, span value, unsigned flags) {
    return (nghttp2_nv){(uint8_t *)name.data, (uint8_t *)value.data, name.size, value.size,
                        (uint8_t)flags};
}

/* Writes all but the hop-by-hop fields to `encoded`, and returns their number. `flags` is
 * NGHTTP2_NV_FLAG_NO_COPY_VALUE if the values will last until their frame is sent, and else 0. */
size_t http2_encode_fields(const http_fields *fields, unsigned flags, nghttp2_nv *encoded);

/* A field that nghttp2 has read, copied into `arena`. `id` is that of `name`. */
static inline http_field http2_copy_field(memory_arena *arena, http_name id, span name,
                                          span value) {
    return (http_field){id, id == HTTP_OTHER ? arena_copy(arena, name) : http_name_text(id),
                        arena_copy(arena, value)};
}

/* What a field adds to the size of a head, counted as HTTP/1 would write it. */
static inline size_t http2_field_bytes(span name, span value) {
    return name.size + value.size + sizeof ": \r\n" - 1;
}

static inline bool http2_frame_ends_stream(const nghttp2_frame *frame) {
    return (frame->hd.type == NGHTTP2_HEADERS || frame->hd.type == NGHTTP2_DATA) &&
           frame->hd.flags & NGHTTP2_FLAG_END_STREAM;
}
