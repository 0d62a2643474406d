/* Reference-counted memory for one fragment of a body. Bytes that a reader has been shown never
 * change. */
#pragma once

#include "base/core/memory.h"
#include "base/core/poison.h" /* before the type, which its parameters would shadow */

#include <stdatomic.h>

typedef struct block {
    atomic_size_t references;
    size_t capacity;
    char *data; /* within `room`: a block read from disk begins with a record's header */
    char room[];
} block;

/* The memory that a block of this capacity takes. */
size_t block_footprint(size_t capacity);

MUST_USE block *block_create(size_t capacity) __attribute__((returns_nonnull));

static inline block *block_hold(block *held) {
    atomic_fetch_add_explicit(&held->references, 1, memory_order_relaxed);
    return held;
}

/* Accepts NULL. */
void block_release(block *held);

/* What freed blocks take while they wait for reuse. */
size_t block_recycled_bytes(void);
