#include "base/arena.h"

#include "base/block_pool.h"
#include "base/buffer.h"
#include "base/memory.h"

/* Enough for an ordinary request and its reply. Each further block is twice the last. */
static const size_t FIRST_BLOCK_BYTES = 4 * KIB, LARGEST_STEP_BYTES = 256 * KIB;

typedef struct arena_block {
    struct arena_block *next;
    size_t size;
} arena_block;

static void arena_grow(arena *pool, size_t wanted) {
    size_t step =
        pool->blocks ? MIN(pool->blocks->size * 2, LARGEST_STEP_BYTES) : FIRST_BLOCK_BYTES;
    size_t size = MAX(step, wanted + sizeof(arena_block));
    arena_block *block = block_pool_take(&size);
    *block = (arena_block){pool->blocks, size};
    *pool = (arena){block, (char *)(block + 1), size - sizeof *block};
}

/* A sanitizer sees an overrun only at the end of an allocation. The block pool frees these. */
static void *arena_alloc_apart(arena *pool, size_t size) {
    arena_block *block = memory_alloc(sizeof *block + size);
    *block = (arena_block){pool->blocks, sizeof *block + size};
    pool->blocks = block;
    return block + 1;
}

void *arena_alloc(arena *pool, size_t size) {
    if (IS_SANITIZED)
        return arena_alloc_apart(pool, size);
    size = (size + 7) & ~(size_t)7;
    if (!pool->next || size > pool->room)
        arena_grow(pool, size);
    void *piece = pool->next;
    pool->next += size;
    pool->room -= size;
    return piece;
}

void *arena_zeroed(arena *pool, size_t size) {
    return memset(arena_alloc(pool, size), 0, size);
}

static char *place(char *at, span bytes) {
    return bytes.size ? mempcpy(at, bytes.data, bytes.size) : at;
}

span arena_copy(arena *pool, span bytes) {
    char *copy = arena_alloc(pool, bytes.size + 1);
    *place(copy, bytes) = '\0';
    return span_make(copy, bytes.size);
}

span arena_join(arena *pool, span first, span separator, span second) {
    size_t size = first.size + separator.size + second.size;
    char *joined = arena_alloc(pool, size + 1);
    *place(place(place(joined, first), separator), second) = '\0';
    return span_make(joined, size);
}

span arena_printf(arena *pool, const char *format, ...) {
    buffer text = {0};
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&text, format, arguments);
    va_end(arguments);
    span copy = arena_copy(pool, buffer_span(&text));
    buffer_free(&text);
    return copy;
}

span arena_decimal(arena *pool, uint64_t value) {
    decimal_digits digits;
    return arena_copy(pool, span_decimal(&digits, value));
}

void arena_free_secret(arena *pool) {
    arena held = *pool;
    *pool = (arena){0};
    for (arena_block *block = held.blocks; block; block = block->next)
        explicit_bzero(block + 1, block->size - sizeof *block);
    arena_free(&held);
}

void arena_free(arena *pool) {
    arena_block *block = pool->blocks;
    *pool = (arena){0};
    while (block) {
        arena_block *next = block->next;
        block_pool_give(block, block->size);
        block = next;
    }
}
