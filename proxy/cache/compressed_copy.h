/* Keeps compressed copies of stored bodies in the store. Any thread.
 *
 * A copy is named by its coding and by the digest of the plain body. So it can be found only
 * through a stored response with those very bytes, and can never be stale. Purges need not reach
 * it. Their sweep still drops it, to free its room, going by the response that it was first made
 * for.
 *
 * The name is a zero byte, the coding's name, a space and the digest (16 bytes). The metadata, with
 * integers most significant byte first and texts after a 4-byte length:
 *
 *     format (1, 0x81)  is best (1)  purge history (8)  purge serial (8)  texts: name, tags */
#pragma once

#include "proxy/cache/stored_body.h"

enum { COPY_CODING_MOST = 15 };

typedef struct copy_name {
    char bytes[1 + COPY_CODING_MOST + 1 + sizeof(store_digest)];
    size_t size;
} copy_name;

typedef struct copy_metadata {
    bool is_best; /* nothing is gained by compressing the body again */

    /* Of the response that it was made for. */
    span name, tags;
    purge_stamp stamp;
} copy_metadata;

/* Fails until the plain body is whole. */
MUST_USE bool copy_name_of(copy_name *name, store_object *plain, span coding);

static inline span copy_name_span(const copy_name *name) {
    return span_make(name->bytes, name->size);
}

void copy_metadata_write(buffer *out, const stored_body *plain, bool is_best);

/* Fails on the metadata of anything but a copy. */
MUST_USE bool copy_metadata_read(copy_metadata *read, span packed);

/* Ends `writer`, whose copy replaces any older one. Returns whether the store kept it. */
bool copy_commit(store_writer *writer, span metadata, uint64_t plain_size);
