/* Memory that is handed out piece by piece and freed all at once. All zero is an empty arena. */
#pragma once

#include "base/core/poison.h"
#include "base/core/span.h"

typedef struct memory_arena {
    struct arena_block *blocks;
    char *next;
    size_t room;
} memory_arena;

enum { ARENA_ALIGNMENT = 8 };

/* Makes room for `size` bytes in one block, where the owner knows that it will need about that. */
void arena_reserve(memory_arena *arena, size_t size);

/* The slow path of arena_alloc. */
MUST_USE void *arena_alloc_from_new_block(memory_arena *arena, size_t size)
    __attribute__((returns_nonnull));

/* Not zeroed, and never NULL. Aligned for pointers and 64-bit integers. */
MUST_USE static inline void *arena_alloc(memory_arena *arena, size_t size) {
    size_t taken = (size + ARENA_ALIGNMENT - 1) & ~(size_t)(ARENA_ALIGNMENT - 1);
    taken += POISON_RED_ZONE_BYTES;
    if (taken > arena->room || !arena->next)
        return arena_alloc_from_new_block(arena, size);
    void *allocated = arena->next;
    arena->next += taken;
    arena->room -= taken;
    poison_beyond(allocated, size, taken);
    return allocated;
}

MUST_USE void *arena_zeroed(memory_arena *arena, size_t size) __attribute__((returns_nonnull));

/* Each result has a NUL after it, which is not counted. */
span arena_copy(memory_arena *arena, span bytes);
span arena_join(memory_arena *arena, span first, span separator, span second);
span arena_printf(memory_arena *arena, const char *format, ...) PRINTF_LIKE(2, 3);
span arena_decimal(memory_arena *arena, uint64_t value);

/* A copy of a string; NULL for NULL. */
const char *arena_copy_text(memory_arena *arena, const char *text);

/* The arena itself may lie in the memory that this frees. */
void arena_free(memory_arena *arena);
void arena_free_secret(memory_arena *arena); /* wipes it first */

#define ARENA_NEW(arena, type) ((type *)arena_zeroed(arena, sizeof(type)))
