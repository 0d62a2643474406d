#include "proxy/prefetch/page_decoder.h"

#include "base/core/buffer.h"
#include "tests/unit/unit.h"

#include <zlib.h>

static void append_gzip(buffer *out, span text) {
    z_stream stream = {.next_in = (Bytef *)text.data, .avail_in = (uInt)text.size};
    REQUIRE(deflateInit2(&stream, 1, Z_DEFLATED, MAX_WBITS + 16, 8, Z_DEFAULT_STRATEGY) == Z_OK);
    stream.avail_out = (uInt)deflateBound(&stream, text.size);
    stream.next_out = (Bytef *)buffer_reserve(out, stream.avail_out);
    REQUIRE(deflate(&stream, Z_FINISH) == Z_STREAM_END);
    buffer_commit(out, stream.total_out);
    deflateEnd(&stream);
}

static decode_status decode(page_coding coding, span input, size_t step, buffer *out) {
    page_decoder *decoder = page_decoder_create(coding);
    decode_status status = DECODE_MORE;
    for (; input.size > 0 && status == DECODE_MORE; input = span_after(input, step)) {
        span part = span_first(input, step), piece;
        while ((status = page_decoder_next(decoder, &part, &piece)) == DECODE_PIECE)
            buffer_append(out, piece);
    }
    page_decoder_destroy(decoder);
    return status;
}

TEST(test_names_the_codings_that_it_reads) {
    CU_ASSERT_EQUAL(page_coding_of(SPAN("")), PAGE_PLAIN);
    CU_ASSERT_EQUAL(page_coding_of(SPAN("GZip")), PAGE_ZLIB);
    CU_ASSERT_EQUAL(page_coding_of(SPAN("br")), PAGE_BROTLI);
    CU_ASSERT_EQUAL(page_coding_of(SPAN("gzip, br")), PAGE_UNREADABLE);
}

TEST(test_reads_gzip_members_split_anywhere) {
    buffer text = {0}, packed = {0};
    buffer_printf(&text, "%050000d and the end", 1);
    append_gzip(&packed, span_first(buffer_span(&text), 40000));
    append_gzip(&packed, span_after(buffer_span(&text), 40000));
    for (size_t step = 1; step <= buffer_size(&packed); step += 7) {
        buffer out = {0};
        CU_ASSERT_EQUAL(decode(PAGE_ZLIB, buffer_span(&packed), step, &out), DECODE_MORE);
        CU_ASSERT(span_equal(buffer_span(&out), buffer_span(&text)));
        buffer_free(&out);
    }
    buffer_free(&text);
    buffer_free(&packed);
}

TEST(test_gives_what_precedes_a_fault) {
    buffer packed = {0}, out = {0};
    append_gzip(&packed, SPAN("whole"));
    buffer_append(&packed, SPAN("not gzip"));
    CU_ASSERT_EQUAL(decode(PAGE_ZLIB, buffer_span(&packed), SIZE_MAX, &out), DECODE_FAILED);
    CHECK_SPAN(buffer_span(&out), "whole");
    buffer_free(&out);
    buffer_free(&packed);
}

TEST(test_reads_brotli_split_anywhere) {
    span packed =
        SPAN("\x1b\x54\xc3\xf8\xa5\x40\x7c\x72\x10\x45\x1e\x2b\x04\x68\x3a\x61\x17\x00\x73\x5d");
    for (size_t step = 1; step <= packed.size; step++) {
        buffer out = {0};
        CU_ASSERT_EQUAL(decode(PAGE_BROTLI, packed, step, &out), DECODE_MORE);
        CU_ASSERT_EQUAL(buffer_size(&out), 50000 + strlen("<img>"));
        CU_ASSERT(span_ends_with(buffer_span(&out), SPAN("  <img>")));
        buffer_free(&out);
    }
}

TEST(test_refuses_a_brotli_window_beyond_its_memory) {
    /* 16 MiB of spaces, in a window of that size. */
    span packed = SPAN("\xcf\xff\xff\x7f\x00\x24\x40\xe2\xb1\x40\x72\xef\xff\x07");
    buffer out = {0};
    CU_ASSERT_EQUAL(decode(PAGE_BROTLI, packed, SIZE_MAX, &out), DECODE_FAILED);
    CU_ASSERT_EQUAL(buffer_size(&out), 0);
    buffer_free(&out);
}
