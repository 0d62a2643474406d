/* Tells AddressSanitizer which bytes of our own allocators' blocks are in use, so that it reports
 * an overrun or a use after free there as it does for malloc. In any other build, all of this
 * compiles to nothing. */
#pragma once

#include "base/core/compiler.h"

/* gcc and clang announce the sanitizer differently. */
#if defined(__SANITIZE_ADDRESS__)
#define HAS_POISON 1
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define HAS_POISON 1
#endif
#endif

/* Takes a freed block back into its allocator. */
typedef void poison_recycler(void *block, size_t size);

#ifdef HAS_POISON

/* The gap to leave between two allocations in one block. */
enum { POISON_RED_ZONE_BYTES = 16 };

/* Allows access to the first `used` bytes of `size`, and forbids it to the rest. `block` is aligned
 * to 8 bytes. */
void poison_beyond(const void *block, size_t used, size_t size);

/* What poison_beyond last allowed. */
size_t poison_used_size(const void *block, size_t size);

/* Reports a block that is freed already. */
void poison_check_in_use(const void *block);

/* Poisons a freed block, and hands it to `recycle`, unpoisoned, once this thread has freed many
 * others. A free list reuses its newest block first, which would hide a use after free.
 *
 * `recycle` should poison the block again, except for the list's links: the leak check does not
 * follow pointers that lie in poisoned memory. */
void poison_quarantine(void *memory, size_t size, poison_recycler *recycle);

#else

enum { POISON_RED_ZONE_BYTES = 0 };

static inline void poison_beyond(const void *block, size_t used, size_t size) {
    (void)block, (void)used, (void)size;
}

static inline size_t poison_used_size(const void *block, size_t size) {
    (void)block;
    return size;
}

static inline void poison_check_in_use(const void *block) {
    (void)block;
}

static inline void poison_quarantine(void *memory, size_t size, poison_recycler *recycle) {
    recycle(memory, size);
}

#endif
