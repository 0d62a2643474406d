/* An allocator for libraries that make many small allocations in bursts, as OpenSSL does in a
 * handshake and nghttp2 for a batch of streams: such bursts overflow the C library's own per-thread
 * cache. Blocks are plain malloc blocks with no header, so one may be freed on any thread. */
#pragma once

#include "base/compiler.h"

/* As malloc, free and realloc. */
MUST_USE void *free_lists_take(size_t size);
void free_lists_give(void *memory);
MUST_USE void *free_lists_resize(void *old, size_t size);
