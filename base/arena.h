/* Memory that is handed out piece by piece and freed all at once. All zero is an empty arena. */
#pragma once

#include "base/span.h"

typedef struct arena {
    struct arena_block *blocks;
    char *next;
    size_t room;
} arena;

/* Not zeroed. Aligned for pointers and 64-bit integers. */
MUST_USE void *arena_alloc(arena *pool, size_t size) __attribute__((returns_nonnull));
MUST_USE void *arena_zeroed(arena *pool, size_t size) __attribute__((returns_nonnull));

/* Each result has a NUL after it, which is not counted. */
span arena_copy(arena *pool, span bytes);
span arena_join(arena *pool, span first, span separator, span second);
span arena_printf(arena *pool, const char *format, ...) PRINTF_LIKE(2, 3);
span arena_decimal(arena *pool, uint64_t value);

/* The arena itself may lie in the memory that this frees. */
void arena_free(arena *pool);
void arena_free_secret(arena *pool); /* wipes it first */

#define ARENA_NEW(pool, type) ((type *)arena_zeroed(pool, sizeof(type)))
