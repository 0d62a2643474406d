#include "base/free_lists.h"

#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>

enum {
    STEP = 16,
    SLACK = 8,           /* glibc's blocks hold this much more than a multiple of STEP */
    LARGEST = 24 * 1024, /* covers OpenSSL's record and handshake buffers */
    RANK_COUNT = LARGEST / STEP,
    KEPT_LIMIT = 1024 * 1024, /* bytes, per thread */
};

typedef struct spare {
    struct spare *next;
} spare;

typedef struct free_lists {
    spare *by_rank[RANK_COUNT];
    size_t room; /* 0 before the thread's first allocation, and after its end */
    bool is_started;
} free_lists;

static _Thread_local free_lists lists;
static pthread_key_t thread_end;

static size_t size_of_rank(size_t rank) {
    return rank * STEP + SLACK;
}

static void release_spares(void) {
    for (size_t rank = 0; rank < RANK_COUNT; rank++) {
        while (lists.by_rank[rank]) {
            spare *block = lists.by_rank[rank];
            lists.by_rank[rank] = block->next;
            free(block);
        }
    }
}

static void end_thread(void *unused) {
    (void)unused;
    release_spares();
    lists.room = 0;
}

__attribute__((constructor)) static void free_lists_register(void) {
    ASSERT(pthread_key_create(&thread_end, end_thread) == 0);
}

void *free_lists_take(size_t size) {
    if (IS_SANITIZED || size >= size_of_rank(RANK_COUNT - 1))
        return malloc(size);
    size_t rank = MAX((size + STEP - 1 - SLACK) / STEP, 1);
    spare *block = lists.by_rank[rank];
    if (block) {
        lists.by_rank[rank] = block->next;
        lists.room += size_of_rank(rank);
        return block;
    }
    if (!lists.is_started) {
        lists.is_started = true;
        lists.room = pthread_setspecific(thread_end, &lists) == 0 ? KEPT_LIMIT : 0;
    }
    return malloc(size_of_rank(rank));
}

void free_lists_give(void *memory) {
    if (!memory)
        return;
    size_t rank = (malloc_usable_size(memory) - SLACK) / STEP;
    if (rank >= RANK_COUNT || lists.room == 0) {
        free(memory);
        return;
    }
    /* Starting afresh keeps the lists from staying full of sizes that only a past burst needed. */
    if (lists.room <= size_of_rank(rank)) {
        release_spares();
        lists.room = KEPT_LIMIT;
    }
    spare *block = memory;
    block->next = lists.by_rank[rank];
    lists.by_rank[rank] = block;
    lists.room -= size_of_rank(rank);
}

void *free_lists_resize(void *old, size_t size) {
    if (!old)
        return free_lists_take(size);
    if (size > 0)
        return realloc(old, MAX(size, size_of_rank(1)));
    free_lists_give(old);
    return NULL;
}
