#include "proxy/compress/encoder.h"

#include "base/core/random.h"
#include "proxy/compress/input_batch.h"
#include "tests/unit/unit.h"

#include <malloc.h>

static size_t allocated_bytes(void) {
    struct mallinfo2 heap = mallinfo2();
    return heap.uordblks + heap.hblkhd;
}

/* Short repeats, which make an encoder keep the most commands. */
static void append_words(buffer *out, size_t size) {
    random_sequence random = {1};
    while (buffer_size(out) < size)
        buffer_printf(out, "%x ", (unsigned)random_below(&random, 4096) * 40503);
}

static size_t most_allocated(const encoder_plan *plan, span text, buffer *out) {
    size_t before = allocated_bytes(), most = before;
    encoder *encoding = encoder_create(plan);
    for (span rest = span_first(text, plan->size); rest.size > 1;) {
        span batch = span_first(rest, MIN(INPUT_BATCH_BYTES, rest.size - 1));
        rest = span_after(rest, batch.size);
        REQUIRE(
            encoder_write(encoding, batch, rest.size > 1 ? ENCODER_CONTINUE : ENCODER_FLUSH, out));
        most = MAX(most, allocated_bytes());
        buffer_consume(out, buffer_size(out));
    }
    encoder_free(encoding);
    return most - before;
}

/* Under a sanitizer the heap's figures are 0, and only the encoding is tested. */
TEST(test_encoders_stay_within_the_memory_set_aside_for_them) {
    static const struct {
        content_coding coding;
        unsigned level;
    } levels[] = {{CODING_ZSTD, 3},   {CODING_ZSTD, 12},  {CODING_BROTLI, 2}, {CODING_BROTLI, 4},
                  {CODING_BROTLI, 5}, {CODING_BROTLI, 6}, {CODING_GZIP, 9}};
    static const uint64_t sizes[] = {600, 17000, 70000, HTTP_LENGTH_UNKNOWN};
    buffer text = {0}, out = {0};
    append_words(&text, 640 * KIB);
    buffer_grow(&out, MIB);
    for (size_t i = 0; i < COUNT_OF(levels); i++) {
        for (size_t j = 0; j < COUNT_OF(sizes); j++) {
            const encoder_plan plan = {levels[i].coding, levels[i].level, sizes[j], false};
            size_t used = most_allocated(&plan, buffer_span(&text), &out);
            CU_ASSERT(used <= encoder_memory(&plan));
        }
    }
    buffer_free(&text);
    buffer_free(&out);
}
