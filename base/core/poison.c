#include "base/core/poison.h"

#ifdef HAS_POISON

#include <pthread.h>
#include <sanitizer/asan_interface.h>

/* For each thread. A handshake frees some hundreds of blocks, and a request a few. */
enum { QUARANTINE_BLOCKS = 2048, QUARANTINE_BYTES = 16 * 1024 * 1024 };

typedef struct freed_block {
    void *block;
    size_t size;
    poison_recycler *recycle;
} freed_block;

static _Thread_local struct {
    freed_block ring[QUARANTINE_BLOCKS];
    size_t oldest, count, bytes;
    bool has_ended;
} quarantine;

static pthread_key_t thread_end;

void poison_beyond(const void *block, size_t used, size_t size) {
    __asan_poison_memory_region(block, size);
    __asan_unpoison_memory_region(block, used);
}

size_t poison_used_size(const void *block, size_t size) {
    const char *poisoned = __asan_region_is_poisoned((void *)block, size);
    return poisoned ? (size_t)(poisoned - (const char *)block) : size;
}

void poison_check_in_use(const void *block) {
    (void)*(const volatile char *)block;
}

static void recycle_oldest(void) {
    freed_block oldest = quarantine.ring[quarantine.oldest];
    quarantine.ring[quarantine.oldest] = (freed_block){0}; /* or it would hide a later leak */
    quarantine.oldest = (quarantine.oldest + 1) % QUARANTINE_BLOCKS;
    quarantine.count--;
    quarantine.bytes -= oldest.size;
    __asan_unpoison_memory_region(oldest.block, oldest.size);
    oldest.recycle(oldest.block, oldest.size);
}

static void end_thread(void *unused) {
    (void)unused;
    quarantine.has_ended = true;
    while (quarantine.count > 0)
        recycle_oldest();
}

__attribute__((constructor)) static void quarantine_register(void) {
    ASSERT(pthread_key_create(&thread_end, end_thread) == 0);
}

void poison_quarantine(void *block, size_t size, poison_recycler *recycle) {
    poison_check_in_use(block);
    if (quarantine.count == 0)
        pthread_setspecific(thread_end, &quarantine);
    __asan_poison_memory_region(block, size);
    size_t place = (quarantine.oldest + quarantine.count++) % QUARANTINE_BLOCKS;
    quarantine.ring[place] = (freed_block){block, size, recycle};
    quarantine.bytes += size;
    while (quarantine.count == QUARANTINE_BLOCKS || quarantine.bytes > QUARANTINE_BYTES ||
           (quarantine.has_ended && quarantine.count > 0))
        recycle_oldest();
}

#endif
