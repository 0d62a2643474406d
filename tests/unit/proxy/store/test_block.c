#include "proxy/store/block.h"
#include "proxy/store/key.h"
#include "tests/unit/unit.h"

#include <sys/mman.h>
#include <unistd.h>

enum { BLOCK_COUNT = 400, MORE_THAN_QUARANTINED = 5000 };

static bool is_resident(uintptr_t place) {
    size_t page_size = (size_t)sysconf(_SC_PAGESIZE);
    unsigned char state = 0;
    void *page;
    place -= place % page_size;
    memcpy(&page, &place, sizeof page);
    return mincore(page, page_size, &state) == 0 && (state & 1);
}

/* Every other block stays, so that malloc itself can give nothing back. */
TEST(test_freed_blocks_that_are_not_kept_for_reuse_leave_no_resident_holes) {
    const size_t size = FRAGMENT_SIZE / 2 - 16 * KIB;
    block *blocks[BLOCK_COUNT];
    uintptr_t middles[BLOCK_COUNT];
    for (size_t i = 0; i < BLOCK_COUNT; i++) {
        blocks[i] = block_create(size);
        memset(blocks[i]->data, 1, size);
        middles[i] = (uintptr_t)blocks[i]->data + size / 2;
    }
    for (size_t i = 0; i < BLOCK_COUNT; i += 2)
        block_release(blocks[i]);
    for (size_t i = 0; i < MORE_THAN_QUARANTINED; i++) /* see base/core/poison.h */
        block_release(block_create(1));

    size_t resident = 0;
    for (size_t i = 0; i < BLOCK_COUNT; i += 2) {
        resident += is_resident(middles[i]);
        CU_ASSERT(blocks[i + 1]->data[0] == 1 && blocks[i + 1]->data[size - 1] == 1);
    }
    CU_ASSERT(resident <= block_recycled_bytes() / block_footprint(size));
    for (size_t i = 1; i < BLOCK_COUNT; i += 2)
        block_release(blocks[i]);
}
