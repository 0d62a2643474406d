#include "proxy/store/prefault.h"

#include "base/core/memory.h"

#include <sys/mman.h>
#include <unistd.h>

void prefault(void *memory, size_t size) {
    size_t page_size = (size_t)sysconf(_SC_PAGESIZE);
    size_t lead = page_size - (uintptr_t)memory % page_size;
    if (size >= PREFAULT_BYTES_LEAST && size > lead)
        (void)madvise((char *)memory + lead, (size - lead) / page_size * page_size,
                      MADV_POPULATE_WRITE);
}

/* An allocator hands out what was freed before it asks the kernel for more. */
void prefault_heap(size_t size) {
    void *ahead = memory_alloc(size);
    prefault(ahead, size);
    free(ahead);
}
