/* Freed blocks are recycled through lists that all threads share. Workers fill blocks and the
 * disks' threads read them in, and each frees the other's. Left to malloc, every thread's heap
 * would grow towards the whole budget, and each large read would fault its pages in afresh. */
#include "proxy/store/block.h"

#include "base/core/clock.h"
#include "base/core/list.h"
#include "proxy/store/prefault.h"

#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#define RECYCLED_BYTES_MOST (16 * MIB)

/* A smaller block has too few whole pages to be worth a system call. */
#define RETURNED_BYTES_LEAST (32 * KIB)

/* Blocks that wait for reuse are not charged to the memory budget, so they are freed after this
 * long. A block of a size that is in demand is reused much sooner. */
#define RECYCLED_WAIT_MS 200

/* Capacities from 2^10 to 2^20 are rounded up to one of eight steps between powers of two. */
#define POWER_LEAST 10
#define POWERS 10
#define STEP_BITS 3
#define CLASSES (POWERS << STEP_BITS)

/* Added to each size class, so that a fragment falls in the same class with or without a record's
 * header. */
#define HEADROOM ((size_t)64)

typedef struct size_class {
    size_t number; /* CLASSES for a capacity that is not recycled */
    size_t footprint;
} size_class;

typedef struct recycled {
    list in_class, by_age;
    size_t footprint;
    uint64_t since_ms;
} recycled;

static struct {
    pthread_mutex_t lock;
    list classes[CLASSES], by_age;
    size_t bytes;
} bin = {.lock = PTHREAD_MUTEX_INITIALIZER};

__attribute__((constructor)) static void init_bin(void) {
    for (size_t i = 0; i < CLASSES; i++)
        list_init(&bin.classes[i]);
    list_init(&bin.by_age);
}

size_t block_recycled_bytes(void) {
    pthread_mutex_lock(&bin.lock);
    size_t bytes = bin.bytes;
    pthread_mutex_unlock(&bin.lock);
    return bytes;
}

static size_class class_of(size_t capacity) {
    size_t below = capacity - HEADROOM - 1;
    if (below < (size_t)1 << POWER_LEAST || below >= (size_t)1 << (POWER_LEAST + POWERS))
        return (size_class){CLASSES, sizeof(block) + capacity};

    size_t power = 63 - (size_t)__builtin_clzll(below);
    size_t steps = below >> (power - STEP_BITS);
    return (size_class){((power - POWER_LEAST) << STEP_BITS) + steps % (1 << STEP_BITS),
                        sizeof(block) + ((steps + 1) << (power - STEP_BITS)) + HEADROOM};
}

size_t block_footprint(size_t capacity) {
    return class_of(capacity).footprint;
}

static void *take_out(recycled *spare) {
    list_remove(&spare->in_class);
    list_remove(&spare->by_age);
    bin.bytes -= spare->footprint;
    return spare;
}

block *block_create(size_t capacity) {
    size_class size = class_of(capacity);
    block *created = NULL;
    if (size.number < CLASSES) {
        pthread_mutex_lock(&bin.lock);
        if (!list_is_empty(&bin.classes[size.number]))
            created = take_out(CONTAINER_OF(bin.classes[size.number].next, recycled, in_class));
        pthread_mutex_unlock(&bin.lock);
    }
    if (!created) {
        created = memory_alloc(size.footprint);
        prefault(created, sizeof(block) + capacity);
    }
    poison_beyond(created, sizeof *created + capacity, size.footprint);
    atomic_init(&created->references, 1);
    created->capacity = capacity;
    created->data = created->room;
    return created;
}

/* Returns a large block's pages to the kernel before freeing it. malloc would keep them resident,
 * for reuse only by threads of the same heap, so every heap would stay at its peak size. */
static void discard(recycled *spare) {
    size_t footprint = spare->footprint;
    if (footprint >= RETURNED_BYTES_LEAST) {
        size_t page_size = (size_t)sysconf(_SC_PAGESIZE);
        size_t lead = page_size - (uintptr_t)spare % page_size;
        if (footprint > lead)
            (void)madvise((char *)spare + lead, (footprint - lead) / page_size * page_size,
                          MADV_DONTNEED);
    }
    free(spare);
}

/* The newest is reused first, while the processor's cache has it; the oldest is freed first. */
static void recycle(recycled *spare, size_class size) {
    uint64_t now_ms = clock_monotonic_ms();
    spare->footprint = size.footprint;
    spare->since_ms = now_ms;
    poison_beyond(spare, sizeof *spare, size.footprint);
    list surplus;
    list_init(&surplus);

    pthread_mutex_lock(&bin.lock);
    list_push_front(&bin.classes[size.number], &spare->in_class);
    list_push_back(&bin.by_age, &spare->by_age);
    bin.bytes += size.footprint;
    while (bin.bytes > 0) {
        recycled *oldest = CONTAINER_OF(bin.by_age.next, recycled, by_age);
        if (bin.bytes <= RECYCLED_BYTES_MOST && oldest->since_ms + RECYCLED_WAIT_MS > now_ms)
            break;
        take_out(oldest);
        list_push_back(&surplus, &oldest->by_age);
    }
    pthread_mutex_unlock(&bin.lock);

    LIST_EACH (link, &surplus) {
        discard(CONTAINER_OF(link, recycled, by_age));
    }
}

static inline void recycle_or_free(void *memory, size_t footprint) {
    (void)footprint;
    block *held = memory;
    size_class size = class_of(held->capacity);
    if (size.number < CLASSES)
        recycle(memory, size);
    else
        free(held);
}

void block_release(block *held) {
    if (held && atomic_fetch_sub_explicit(&held->references, 1, memory_order_acq_rel) == 1)
        poison_quarantine(held, block_footprint(held->capacity), recycle_or_free);
}
