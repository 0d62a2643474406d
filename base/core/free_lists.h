/* An allocator for libraries that make many small allocations in bursts, as OpenSSL does in a
 * handshake and nghttp2 for a batch of streams: such bursts overflow the C library's own per-thread
 * cache. A block may be given back on any thread, but never to free(). */
#pragma once

#include "base/core/compiler.h"

/* As malloc, free and realloc. */
MUST_USE void *free_lists_take(size_t size);
void free_lists_give(void *memory);
MUST_USE void *free_lists_resize(void *old, size_t size);

/* At least what was asked for. */
size_t free_lists_size_of(const void *memory);

/* Frees the blocks that this thread keeps, for example after it has freed many blocks that other
 * threads allocated. */
void free_lists_release(void);
