#include "base/core/free_lists.h"

#include "base/core/poison.h"

#include <pthread.h>
#include <stdalign.h>
#include <stdlib.h>

enum {
    STEP = 16,
    SLACK = 8,           /* glibc's blocks hold this much more than a multiple of STEP */
    LARGEST = 24 * 1024, /* covers OpenSSL's record and handshake buffers */
    RANK_COUNT = LARGEST / STEP,
    KEPT_LIMIT = 4 * 1024 * 1024, /* bytes, per thread: what 64 handshakes at once need */
    GIVES_PER_ROUND = 512 * 1024, /* some hundreds of handshakes */
};

/* Each block records its own size, because malloc_usable_size reads the block after it, which is
 * seldom in the CPU's cache. */
typedef struct block {
    struct block *next; /* while it is spare */
    size_t size;
    alignas(max_align_t) char bytes[];
} block;

typedef struct free_lists {
    block *by_rank[RANK_COUNT];
    size_t room; /* 0 before the thread's first allocation, and after its end */
    size_t gives;
    bool is_started;
} free_lists;

static _Thread_local free_lists lists;
static pthread_key_t thread_end;

static size_t rank_of(size_t size) {
    return size / STEP + (size % STEP > SLACK);
}

static bool is_listed(size_t size) {
    return rank_of(size) < RANK_COUNT;
}

static void release_spares(void) {
    for (size_t rank = 0; rank < RANK_COUNT; rank++) {
        while (lists.by_rank[rank]) {
            block *spare = lists.by_rank[rank];
            lists.by_rank[rank] = spare->next;
            free(spare);
        }
    }
}

void free_lists_release(void) {
    release_spares();
    lists.room = lists.room > 0 ? KEPT_LIMIT : 0;
}

static void end_thread(void *unused) {
    (void)unused;
    release_spares();
    lists.room = 0;
}

__attribute__((constructor)) static void free_lists_register(void) {
    ASSERT(pthread_key_create(&thread_end, end_thread) == 0);
}

/* As with malloc under the sanitizer, an empty allocation has one byte, which shows it in use. */
static void *hand_out(block *taken, size_t wanted) {
    poison_beyond(taken->bytes, MAX(wanted, 1), taken->size);
    return taken->bytes;
}

/* `old` may be NULL. */
static void *reallocate(block *old, size_t wanted) {
    if (!lists.is_started) {
        lists.is_started = true;
        lists.room = pthread_setspecific(thread_end, &lists) == 0 ? KEPT_LIMIT : 0;
    }
    size_t size = is_listed(wanted) ? rank_of(wanted) * STEP + SLACK : wanted;
    block *made = size < SIZE_MAX / 2 ? realloc(old, sizeof *made + size) : NULL;
    if (!made)
        return NULL;
    made->size = size;
    return hand_out(made, wanted);
}

void *free_lists_take(size_t size) {
    block *spare = is_listed(size) ? lists.by_rank[rank_of(size)] : NULL;
    if (!spare)
        return reallocate(NULL, size);
    lists.by_rank[rank_of(size)] = spare->next;
    if (spare->next) /* prefetching NULL costs a walk of the page tables each time */
        __builtin_prefetch(spare->next, 1);
    lists.room += spare->size;
    return hand_out(spare, size);
}

static inline void recycle(void *memory, size_t size) {
    block *spare = CONTAINER_OF(memory, block, bytes);
    if (!is_listed(size) || lists.room == 0) {
        free(spare);
        return;
    }
    /* Emptying the lists now and then keeps them from staying full of sizes that only a past burst
     * needed. */
    if (lists.room <= size || ++lists.gives % GIVES_PER_ROUND == 0)
        free_lists_release();
    spare->next = lists.by_rank[rank_of(spare->size)];
    lists.by_rank[rank_of(spare->size)] = spare;
    lists.room -= spare->size;
    poison_beyond(memory, 0, size);
}

void free_lists_give(void *memory) {
    if (memory)
        poison_quarantine(memory, CONTAINER_OF(memory, block, bytes)->size, recycle);
}

void *free_lists_resize(void *old, size_t size) {
    if (!old)
        return free_lists_take(size);
    poison_check_in_use(old);
    if (size > 0)
        return reallocate(CONTAINER_OF(old, block, bytes), size);
    free_lists_give(old);
    return NULL;
}

size_t free_lists_size_of(const void *memory) {
    return poison_used_size(memory, CONTAINER_OF(memory, const block, bytes)->size);
}
