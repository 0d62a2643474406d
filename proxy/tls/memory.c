/* OpenSSL makes about a thousand allocations in a handshake, in a few dozen sizes and in bursts
 * that overflow the C library's own per-thread cache. Blocks here are plain malloc blocks with no
 * header, so one may be freed on any thread. */
#include "proxy/tls/memory.h"

#include "proxy/tls/service.h"

#include <malloc.h>
#include <openssl/crypto.h>
#include <pthread.h>
#include <stdlib.h>

/* A sanitizer has to see every free. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define IS_SANITIZED true
#else
#define IS_SANITIZED false
#endif

enum {
    STEP = 16,
    SLACK = 8,           /* glibc's blocks hold this much more than a multiple of STEP */
    LARGEST = 24 * 1024, /* covers the record and handshake buffers */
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

typedef struct loan {
    void *place;
    size_t room; /* 0 once the next allocation has been made */
} loan;

static _Thread_local free_lists lists;
static _Thread_local loan lent;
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

static void *take(size_t size, const char *file, int line) {
    (void)file, (void)line;
    if (lent.room > 0) {
        bool fits = size <= lent.room && size > lent.room / 4;
        lent.room = 0;
        if (fits)
            return lent.place;
    }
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

static void give(void *memory, const char *file, int line) {
    (void)file, (void)line;
    if (!memory || memory == lent.place)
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

static void *resize(void *old, size_t size, const char *file, int line) {
    if (!old)
        return take(size, file, line);
    if (size > 0)
        return realloc(old, MAX(size, size_of_rank(1)));
    give(old, file, line);
    return NULL;
}

void tls_memory_install(void) {
    if (pthread_key_create(&thread_end, end_thread) == 0)
        CRYPTO_set_mem_functions(take, resize, give);
}

void tls_memory_begin_loan(void *place, size_t room) {
    lent = (loan){place, room};
}

void tls_memory_end_loan(void) {
    lent = (loan){0};
}
