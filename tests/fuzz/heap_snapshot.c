#include "tests/fuzz/heap_snapshot.h"

#include "base/core/memory.h"
#include "tests/fuzz/fence.h"

#include <openssl/evp.h>
#include <sanitizer/asan_interface.h>

enum { BLOCKS_MOST = 512 };

typedef struct saved_block {
    void *at;
    size_t size; /* 0 for one of OpenSSL's */
    void *bytes;
    bool is_freed;
} saved_block;

struct heap_snapshot {
    saved_block blocks[BLOCKS_MOST]; /* by address, once the recording has ended */
    size_t count;
};

static _Thread_local heap_snapshot *recording, *restored;

static int compare_blocks(const void *first, const void *second) {
    uintptr_t a = (uintptr_t)((const saved_block *)first)->at;
    uintptr_t b = (uintptr_t)((const saved_block *)second)->at;
    return (a > b) - (a < b);
}

static saved_block *find_restored(void *at) {
    return restored && at ? bsearch(&(saved_block){.at = at}, restored->blocks, restored->count,
                                    sizeof(saved_block), compare_blocks)
                          : NULL;
}

static void *note_allocated(void *at, size_t size) {
    if (recording && at) {
        ASSERT(recording->count < BLOCKS_MOST);
        recording->blocks[recording->count++] = (saved_block){.at = at, .size = size};
    }
    return at;
}

static void mark_freed(saved_block *block) {
    ASSERT(!block->is_freed);
    block->is_freed = true;
    ASAN_POISON_MEMORY_REGION(block->at, block->size);
}

/* Returns whether the block should really be freed. */
static bool note_freed(void *at) {
    for (size_t i = 0; recording && i < recording->count; i++)
        if (recording->blocks[i].at == at)
            recording->blocks[i] = recording->blocks[--recording->count];
    saved_block *block = find_restored(at);
    if (block)
        mark_freed(block);
    return !block;
}

WRAP(void *, malloc, size_t size) {
    return note_allocated(__real_malloc(size), size);
}

WRAP(void *, calloc, size_t count, size_t size) {
    return note_allocated(__real_calloc(count, size), count * size);
}

WRAP(void *, reallocarray, void *old, size_t count, size_t size) {
    const saved_block *block = find_restored(old);
    void *resized =
        block ? memcpy(__real_calloc(count, size), old, MIN(block->size, count * size)) : NULL;
    return note_allocated(note_freed(old) ? __real_reallocarray(old, count, size) : resized,
                          count * size);
}

WRAP(void, free, void *at) {
    if (note_freed(at))
        __real_free(at);
}

WRAP(EVP_CIPHER_CTX *, EVP_CIPHER_CTX_new, void) {
    return note_allocated(__real_EVP_CIPHER_CTX_new(), 0);
}

WRAP(void, EVP_CIPHER_CTX_free, EVP_CIPHER_CTX *context) {
    if (note_freed(context))
        __real_EVP_CIPHER_CTX_free(context);
}

WRAP(EVP_MAC_CTX *, EVP_MAC_CTX_new, EVP_MAC *algorithm) {
    return note_allocated(__real_EVP_MAC_CTX_new(algorithm), 0);
}

WRAP(void, EVP_MAC_CTX_free, EVP_MAC_CTX *context) {
    if (note_freed(context))
        __real_EVP_MAC_CTX_free(context);
}

/* A block that lay in the block cache would seem to be in use, so these two pass it by. */

WRAP(void *, block_cache_take, size_t *size) {
    *size = MAX(*size, KIB);
    return memory_alloc(*size);
}

WRAP(void, block_cache_give, void *block, size_t size) {
    (void)size;
    free(block);
}

void heap_snapshot_begin(void) {
    recording = NEW(heap_snapshot);
}

heap_snapshot *heap_snapshot_end(void) {
    heap_snapshot *snapshot = recording;
    recording = NULL;
    qsort(snapshot->blocks, snapshot->count, sizeof(saved_block), compare_blocks);
    for (saved_block *block = snapshot->blocks; block < snapshot->blocks + snapshot->count;
         block++) {
        ASAN_UNPOISON_MEMORY_REGION(block->at, block->size); /* an arena's has gaps */
        block->bytes = memory_copy(block->at, block->size);
        mark_freed(block);
    }
    return snapshot;
}

void heap_snapshot_restore(heap_snapshot *snapshot) {
    for (size_t i = 0; restored && i < restored->count; i++)
        ASSERT(restored->blocks[i].is_freed);
    for (saved_block *block = snapshot->blocks; block < snapshot->blocks + snapshot->count;
         block++) {
        ASAN_UNPOISON_MEMORY_REGION(block->at, block->size);
        memcpy(block->at, block->bytes, block->size);
        block->is_freed = false;
    }
    restored = snapshot;
}
