/* Counted memory for one fragment of a body. Bytes that a reader has been shown never change. */
#pragma once

#include "base/memory.h"

#include <stdatomic.h>

typedef struct block {
    atomic_size_t references;
    size_t capacity;
    char *data; /* within `room`: a block read from disk begins with a record's header */
    char room[];
} block;

static inline block *block_create(size_t capacity) {
    block *created = memory_alloc(sizeof *created + capacity);
    atomic_init(&created->references, 1);
    created->capacity = capacity;
    created->data = created->room;
    return created;
}

static inline block *block_hold(block *held) {
    atomic_fetch_add_explicit(&held->references, 1, memory_order_relaxed);
    return held;
}

/* Accepts NULL. */
static inline void block_release(block *held) {
    if (held && atomic_fetch_sub_explicit(&held->references, 1, memory_order_acq_rel) == 1)
        free(held);
}
