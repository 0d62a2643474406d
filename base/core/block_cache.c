#include "base/core/block_cache.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/poison.h"

#include <pthread.h>

/* Blocks come in powers of two from 1 KiB to 512 KiB; larger ones are not kept. */
enum { SMALLEST_BITS = 10, CLASS_COUNT = 10 };

/* Without trimming, each list would creep up to the greatest burst that its thread ever saw. */
enum { TRIM_INTERVAL_MS = 5000, GIVES_PER_CLOCK_READING = 64 };

static const size_t KEPT_BYTES_PER_CLASS = 4 * MIB;

typedef struct free_block {
    struct free_block *next;
} free_block;

typedef struct thread_cache {
    free_block *first[CLASS_COUNT];
    size_t kept_bytes[CLASS_COUNT];
    size_t unused_bytes[CLASS_COUNT]; /* the least of `kept_bytes` since the last trim */
    uint64_t gives, trim_ms;
    bool will_be_emptied;
} thread_cache;

static _Thread_local thread_cache cache;
static pthread_key_t at_thread_exit;

static void cache_empty(void *unused) {
    (void)unused;
    for (size_t i = 0; i < CLASS_COUNT; i++) {
        for (free_block *block = cache.first[i], *next; block; block = next) {
            next = block->next;
            free(block);
        }
    }
    cache = (thread_cache){0};
}

void block_cache_release(void) {
    cache_empty(NULL);
}

__attribute__((constructor)) static void cache_register(void) {
    ASSERT(pthread_key_create(&at_thread_exit, cache_empty) == 0);
}

static size_t class_of(size_t size) {
    if (size <= (size_t)1 << SMALLEST_BITS)
        return 0;
    return (size_t)(64 - __builtin_clzll(size - 1) - SMALLEST_BITS);
}

void *block_cache_take(size_t *size) {
    size_t class = class_of(*size);
    if (class >= CLASS_COUNT)
        return memory_alloc(*size);

    *size = (size_t)1 << (class + SMALLEST_BITS);
    free_block *block = cache.first[class];
    if (!block)
        return memory_alloc(*size);
    cache.first[class] = block->next;
    if (block->next) /* prefetching NULL costs a walk of the page tables each time */
        __builtin_prefetch(block->next, 1);
    cache.kept_bytes[class] -= *size;
    cache.unused_bytes[class] = MIN(cache.unused_bytes[class], cache.kept_bytes[class]);
    poison_beyond(block, *size, *size);
    return block;
}

static void cache_trim(uint64_t now_ms) {
    if (now_ms < cache.trim_ms)
        return;
    cache.trim_ms = now_ms + TRIM_INTERVAL_MS;
    for (size_t i = 0; i < CLASS_COUNT; i++) {
        size_t size = (size_t)1 << (i + SMALLEST_BITS);
        for (size_t count = cache.unused_bytes[i] / size; count > 0; count--)
            free(block_cache_take(&size));
        cache.unused_bytes[i] = cache.kept_bytes[i];
    }
}

static inline void recycle(void *block, size_t size) {
    if (++cache.gives % GIVES_PER_CLOCK_READING == 0)
        cache_trim(clock_monotonic_ms());
    size_t class = class_of(size);
    if (class >= CLASS_COUNT || cache.kept_bytes[class] >= KEPT_BYTES_PER_CLASS) {
        free(block);
        return;
    }
    if (!cache.will_be_emptied) {
        cache.will_be_emptied = true;
        pthread_setspecific(at_thread_exit, &cache);
    }
    ((free_block *)block)->next = cache.first[class];
    cache.first[class] = block;
    cache.kept_bytes[class] += size;
    poison_beyond(block, sizeof(free_block), size);
}

void block_cache_give(void *block, size_t size) {
    poison_quarantine(block, size, recycle);
}
