/* Counts the store's memory against `cache.memory`. Memory is charged while it is allocated,
 * whoever holds it, so fills in progress and slow readers count, and a shared body counts once. Any
 * thread.
 */
#pragma once

#include "base/core/compiler.h"

#include <stdatomic.h>

typedef struct memory_budget {
    uint64_t limit_bytes;
    _Atomic uint64_t used_bytes;

    /* The part in bodies that eviction cannot free: those being written, and those that were given
     * up or evicted while a reader needs them. */
    _Atomic uint64_t unkept_bytes;

    _Atomic uint64_t prefaulted_bytes; /* see memory_budget_prefault */

    /* Lets one name go. False if there is none. */
    bool (*evict)(void *context);
    void *context;
} memory_budget;

static inline void memory_budget_charge(memory_budget *budget, uint64_t bytes) {
    atomic_fetch_add_explicit(&budget->used_bytes, bytes, memory_order_relaxed);
}

static inline void memory_budget_refund(memory_budget *budget, uint64_t bytes) {
    atomic_fetch_sub_explicit(&budget->used_bytes, bytes, memory_order_relaxed);
}

/* Call it for each object that is stored. While more memory is in use than ever before, it makes
 * some ready for the next objects. */
void memory_budget_prefault(memory_budget *budget);

/* Evicts until `bytes` more would fit. False if that is not enough. Never under a lock. */
bool memory_budget_make_room(memory_budget *budget, uint64_t bytes);

/* The same for a block of a body that is being written. A writer evicts until `unkept_bytes` are
 * half of the memory, and beyond that takes only what is free, up to three quarters. A small body
 * may evict up to seven eighths, so that large ones cannot keep it out. */
bool memory_budget_make_room_to_write(memory_budget *budget, uint64_t bytes, bool is_small);
