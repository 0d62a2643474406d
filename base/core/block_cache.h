/* Per-thread free lists of the blocks behind buffers and arenas. A block may be given back on
 * another thread than took it. Each list is bounded, lets go of what has lain unused for some
 * seconds, and is freed when its thread ends. */
#pragma once

#include "base/core/compiler.h"

/* A block of at least `*size` bytes. Sets `*size` to what it really holds. */
MUST_USE void *block_cache_take(size_t *size) __attribute__((returns_nonnull));

/* `size` is what block_cache_take reported. */
void block_cache_give(void *block, size_t size);

/* Frees the blocks that this thread keeps, for example after it has given back many blocks that
 * other threads took. */
void block_cache_release(void);
