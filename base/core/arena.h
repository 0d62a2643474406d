/* Memory that is handed out piece by piece and freed all at once. All zero is an empty arena. */
#pragma once

#include "base/core/span.h"

typedef struct memory_arena {
    struct arena_block *blocks;
    char *next;
    size_t room;
} memory_arena;

/* Not zeroed. Aligned for pointers and 64-bit integers. */
MUST_USE void *arena_alloc(memory_arena *arena, size_t size) __attribute__((returns_nonnull));
MUST_USE void *arena_zeroed(memory_arena *arena, size_t size) __attribute__((returns_nonnull));

/* Each result has a NUL after it, which is not counted. */
span arena_copy(memory_arena *arena, span bytes);
span arena_join(memory_arena *arena, span first, span separator, span second);
span arena_printf(memory_arena *arena, const char *format, ...) PRINTF_LIKE(2, 3);
span arena_decimal(memory_arena *arena, uint64_t value);

/* The arena itself may lie in the memory that this frees. */
void arena_free(memory_arena *arena);
void arena_free_secret(memory_arena *arena); /* wipes it first */

#define ARENA_NEW(arena, type) ((type *)arena_zeroed(arena, sizeof(type)))
