#include "base/core/free_lists.h"
#include "base/core/random.h"
#include "tests/unit/unit.h"

#include <stdalign.h>

static bool holds_only(const uint8_t *bytes, size_t size, uint8_t mark) {
    return size == 0 || (bytes[0] == mark && memcmp(bytes, bytes + 1, size - 1) == 0);
}

TEST(test_blocks_keep_their_bytes_through_reuse_and_resizing) {
    enum { BLOCKS = 200, STEPS = 5000 };
    uint8_t *blocks[BLOCKS] = {0};
    size_t sizes[BLOCKS] = {0};
    random_sequence dice = {1};
    for (size_t step = 0; step < STEPS; step++) {
        size_t i = random_next(&dice) % BLOCKS;
        size_t size = 1 + random_next(&dice) % (step % 2 ? 100 : 32 * KIB);
        REQUIRE(holds_only(blocks[i], sizes[i], (uint8_t)i));
        if (step % 3 == 0) {
            blocks[i] = free_lists_resize(blocks[i], size);
            REQUIRE(holds_only(blocks[i], MIN(size, sizes[i]), (uint8_t)i));
        } else {
            free_lists_give(blocks[i]);
            blocks[i] = free_lists_take(size);
        }
        sizes[i] = free_lists_size_of(blocks[i]);
        REQUIRE(sizes[i] >= size && (uintptr_t)blocks[i] % alignof(max_align_t) == 0);
        memset(blocks[i], (int)i, sizes[i]);
    }
    for (size_t i = 0; i < BLOCKS; i++)
        free_lists_give(blocks[i]);
}

TEST(test_a_size_that_cannot_be_had_gives_null) {
    CU_ASSERT_PTR_NULL(free_lists_take(SIZE_MAX));
    CU_ASSERT_PTR_NULL(free_lists_take(SIZE_MAX - 8));
}
