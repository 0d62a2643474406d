#include "base/core/arena.h"

#include "base/core/block_cache.h"
#include "base/core/buffer.h"

/* Each further block is twice the last. */
static const size_t FIRST_BLOCK_BYTES = 4 * KIB, LARGEST_STEP_BYTES = 256 * KIB;

typedef struct arena_block {
    struct arena_block *next;
    size_t size;
} arena_block;

static void arena_grow(memory_arena *arena, size_t wanted) {
    size_t step =
        arena->blocks ? MIN(arena->blocks->size * 2, LARGEST_STEP_BYTES) : FIRST_BLOCK_BYTES;
    size_t size = MAX(step, wanted + sizeof(arena_block));
    arena_block *block = block_cache_take(&size);
    poison_beyond(block, sizeof *block, size);
    *block = (arena_block){arena->blocks, size};
    *arena = (memory_arena){block, (char *)(block + 1), size - sizeof *block};
}

void arena_reserve(memory_arena *arena, size_t size) {
    if (size > arena->room)
        arena_grow(arena, size);
}

void *arena_alloc_from_new_block(memory_arena *arena, size_t size) {
    arena_grow(arena, size + ARENA_ALIGNMENT + POISON_RED_ZONE_BYTES);
    return arena_alloc(arena, size);
}

void *arena_zeroed(memory_arena *arena, size_t size) {
    return memset(arena_alloc(arena, size), 0, size);
}

static char *place(char *at, span bytes) {
    return bytes.size ? mempcpy(at, bytes.data, bytes.size) : at;
}

span arena_copy(memory_arena *arena, span bytes) {
    char *copy = arena_alloc(arena, bytes.size + 1);
    *place(copy, bytes) = '\0';
    return span_make(copy, bytes.size);
}

const char *arena_copy_text(memory_arena *arena, const char *text) {
    return text ? arena_copy(arena, span_of(text)).data : NULL;
}

span arena_join(memory_arena *arena, span first, span separator, span second) {
    size_t size = first.size + separator.size + second.size;
    char *joined = arena_alloc(arena, size + 1);
    *place(place(place(joined, first), separator), second) = '\0';
    return span_make(joined, size);
}

span arena_printf(memory_arena *arena, const char *format, ...) {
    buffer text = {0};
    va_list arguments;
    va_start(arguments, format);
    buffer_vprintf(&text, format, arguments);
    va_end(arguments);
    span copy = arena_copy(arena, buffer_span(&text));
    buffer_free(&text);
    return copy;
}

span arena_decimal(memory_arena *arena, uint64_t value) {
    struct {
        decimal_digits digits;
        char end;
    } *text = arena_alloc(arena, sizeof *text);
    text->end = '\0';
    return span_decimal(&text->digits, value);
}

void arena_free_secret(memory_arena *arena) {
    memory_arena held = *arena;
    *arena = (memory_arena){0};
    for (arena_block *block = held.blocks; block; block = block->next) {
        poison_beyond(block, block->size, block->size);
        explicit_bzero(block + 1, block->size - sizeof *block);
    }
    arena_free(&held);
}

void arena_free(memory_arena *arena) {
    arena_block *block = arena->blocks;
    *arena = (memory_arena){0};
    while (block) {
        arena_block *next = block->next;
        block_cache_give(block, block->size);
        block = next;
    }
}
