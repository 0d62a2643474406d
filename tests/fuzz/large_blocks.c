/* A target that links this file reuses its large blocks of memory. AddressSanitizer would map each
 * anew, and the page faults would take most of the target's time. A block is poisoned while it
 * waits, and the one that has waited longest is used first. */
#include "tests/fuzz/fence.h"

#include <pthread.h>
#include <sanitizer/asan_interface.h>

#define LARGE_BYTES (64 * KIB)

typedef struct large_block {
    void *at;
    size_t size;
    uint64_t freed_turn; /* 0 while it is in use */
} large_block;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static large_block blocks[32];
static size_t block_count;
static uint64_t turn;

WRAP(void, free, void *at) {
    pthread_mutex_lock(&lock);
    large_block *block = blocks;
    while (block < blocks + block_count && block->at != at)
        block++;
    bool is_kept = block < blocks + block_count;
    if (is_kept) {
        ASSERT(block->freed_turn == 0);
        block->freed_turn = ++turn;
        ASAN_POISON_MEMORY_REGION(at, block->size);
    }
    pthread_mutex_unlock(&lock);
    if (!is_kept)
        __real_free(at);
}

/* Among those that wait. A `size` of 0 stands for any. */
static large_block *find_oldest(size_t size) {
    large_block *oldest = NULL;
    for (large_block *block = blocks; block < blocks + block_count; block++)
        if ((size == 0 || block->size == size) && block->freed_turn > 0 &&
            (!oldest || block->freed_turn < oldest->freed_turn))
            oldest = block;
    return oldest;
}

static void *reuse(size_t size) {
    large_block *oldest = find_oldest(size);
    if (!oldest)
        return NULL;
    oldest->freed_turn = 0;
    ASAN_UNPOISON_MEMORY_REGION(oldest->at, size);
    return oldest->at;
}

/* With no room, the block that has waited longest is really freed. */
static void remember(void *at, size_t size) {
    large_block *place = block_count < COUNT_OF(blocks) ? &blocks[block_count++] : find_oldest(0);
    if (place) {
        __real_free(place->at);
        *place = (large_block){at, size, 0};
    }
}

WRAP(void *, memory_alloc, size_t size) {
    if (size < LARGE_BYTES)
        return __real_memory_alloc(size);
    pthread_mutex_lock(&lock);
    void *at = reuse(size);
    if (!at)
        remember(at = __real_memory_alloc(size), size);
    pthread_mutex_unlock(&lock);
    return at;
}

WRAP(void *, memory_zeroed, size_t count, size_t size) {
    return count * size < LARGE_BYTES ? __real_memory_zeroed(count, size)
                                      : memset(__wrap_memory_alloc(count * size), 0, count * size);
}

/* The store would give a large block's pages back before it frees the block. */
WRAP(int, madvise, void *at, size_t size, int advice) {
    (void)at, (void)size, (void)advice;
    return 0;
}
