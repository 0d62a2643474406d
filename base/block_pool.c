#include "base/block_pool.h"

#include "base/memory.h"

#include <pthread.h>

/* Blocks come in powers of two from 1 KiB to 512 KiB; larger ones are not kept. */
enum { SMALLEST_BITS = 10, CLASS_COUNT = 10 };

/* Under a sanitizer every block goes back to the allocator, so that stale uses show. */
static const size_t KEPT_BYTES_PER_CLASS = IS_SANITIZED ? 0 : 2 * MIB;

typedef struct free_block {
    struct free_block *next;
} free_block;

typedef struct thread_pool {
    free_block *first[CLASS_COUNT];
    size_t kept_bytes[CLASS_COUNT];
    bool will_be_emptied;
} thread_pool;

static _Thread_local thread_pool pool;
static pthread_key_t at_thread_exit;

static void pool_empty(void *unused) {
    (void)unused;
    for (size_t i = 0; i < CLASS_COUNT; i++) {
        for (free_block *block = pool.first[i], *next; block; block = next) {
            next = block->next;
            free(block);
        }
    }
    pool = (thread_pool){0};
}

__attribute__((constructor)) static void pool_register(void) {
    ASSERT(pthread_key_create(&at_thread_exit, pool_empty) == 0);
}

static size_t class_of(size_t size) {
    if (size <= (size_t)1 << SMALLEST_BITS)
        return 0;
    return (size_t)(64 - __builtin_clzll(size - 1) - SMALLEST_BITS);
}

void *block_pool_take(size_t *size) {
    size_t class = class_of(*size);
    if (class >= CLASS_COUNT)
        return memory_alloc(*size);

    *size = (size_t)1 << (class + SMALLEST_BITS);
    free_block *block = pool.first[class];
    if (!block)
        return memory_alloc(*size);
    pool.first[class] = block->next;
    pool.kept_bytes[class] -= *size;
    return block;
}

void block_pool_give(void *block, size_t size) {
    size_t class = class_of(size);
    if (class >= CLASS_COUNT || pool.kept_bytes[class] >= KEPT_BYTES_PER_CLASS) {
        free(block);
        return;
    }
    if (!pool.will_be_emptied) {
        pool.will_be_emptied = true;
        pthread_setspecific(at_thread_exit, &pool);
    }
    ((free_block *)block)->next = pool.first[class];
    pool.first[class] = block;
    pool.kept_bytes[class] += size;
}
