#include "base/core/buffer.h"
#include "base/core/random.h"
#include "tests/unit/unit.h"

TEST(test_buffer_is_a_queue_whose_block_stays_in_proportion) {
    random_sequence seed = {5};
    buffer queue = {0};
    uint8_t next_in = 0, next_out = 0;
    bool in_order = true;
    for (int round = 0; round < 1000; round++) {
        for (uint64_t size = random_below(&seed, 900); size > 0; size--)
            buffer_append_integer(&queue, next_in++, 1);
        size_t taken =
            buffer_size(&queue) > 4000 ? 2000 : random_below(&seed, buffer_size(&queue) / 4 + 1);
        for (size_t i = 0; i < taken; i++)
            in_order &= (uint8_t)buffer_span(&queue).data[i] == next_out++;
        buffer_consume(&queue, taken);
    }
    CU_ASSERT(in_order && queue.capacity <= 16 * KIB);
    buffer_consume(&queue, buffer_size(&queue));
    buffer_rest(&queue);
    CU_ASSERT_PTR_NULL(queue.block);
}

TEST(test_printf_grows_to_fit) {
    buffer text = {0};
    buffer_printf(&text, "%5000d|", 7);
    CU_ASSERT(buffer_size(&text) == 5001 && span_ends_with(buffer_span(&text), SPAN(" 7|")));
    buffer_free(&text);
}
