#include "proxy/prefetch/page_decoder.h"

#include "base/core/memory.h"

#define ZLIB_CONST
#include <brotli/decode.h>
#include <limits.h>
#include <malloc.h>
#include <zlib.h>

enum { ZLIB_OR_GZIP_HEADER = 32 };

struct page_decoder {
    BrotliDecoderState *brotli; /* NULL for zlib */
    size_t brotli_bytes;
    z_stream zlib;
    bool failed;
    uint8_t piece[16 * KIB];
};

page_coding page_coding_of(span content_encoding) {
    if (content_encoding.size == 0 || span_equal_nocase(content_encoding, SPAN("identity")))
        return PAGE_PLAIN;
    if (span_equal_nocase(content_encoding, SPAN("gzip")) ||
        span_equal_nocase(content_encoding, SPAN("x-gzip")) ||
        span_equal_nocase(content_encoding, SPAN("deflate")))
        return PAGE_ZLIB;
    return span_equal_nocase(content_encoding, SPAN("br")) ? PAGE_BROTLI : PAGE_UNREADABLE;
}

/* A Brotli stream chooses its own window, up to 16 MiB. zlib's is 32 KiB at most. */
static void *brotli_allocate(void *context, size_t size) {
    page_decoder *decoder = context;
    if (decoder->brotli_bytes + size > PAGE_DECODER_MEMORY_BYTES)
        return NULL;
    void *block = memory_alloc(size);
    decoder->brotli_bytes += malloc_usable_size(block);
    return block;
}

static void brotli_release(void *context, void *block) {
    page_decoder *decoder = context;
    decoder->brotli_bytes -= malloc_usable_size(block);
    free(block);
}

page_decoder *page_decoder_create(page_coding coding) {
    page_decoder *decoder = NEW(page_decoder);
    if (coding == PAGE_BROTLI)
        decoder->brotli =
            memory_checked(BrotliDecoderCreateInstance(brotli_allocate, brotli_release, decoder));
    else
        decoder->failed = inflateInit2(&decoder->zlib, MAX_WBITS + ZLIB_OR_GZIP_HEADER) != Z_OK;
    return decoder;
}

void page_decoder_destroy(page_decoder *decoder) {
    if (decoder->brotli)
        BrotliDecoderDestroyInstance(decoder->brotli);
    else
        inflateEnd(&decoder->zlib);
    free(decoder);
}

/* Both return the size of the piece. */

static size_t run_brotli(page_decoder *decoder, span *input) {
    const uint8_t *in = (const uint8_t *)input->data;
    uint8_t *out = decoder->piece;
    size_t in_left = input->size, out_left = sizeof decoder->piece;
    BrotliDecoderResult result =
        BrotliDecoderDecompressStream(decoder->brotli, &in_left, &in, &out_left, &out, NULL);
    *input = span_after(*input, input->size - in_left);
    decoder->failed = result == BROTLI_DECODER_RESULT_ERROR ||
                      (result == BROTLI_DECODER_RESULT_SUCCESS && in_left > 0);
    return sizeof decoder->piece - out_left;
}

static size_t run_zlib(page_decoder *decoder, span *input) {
    z_stream *stream = &decoder->zlib;
    uInt offered = (uInt)MIN(input->size, UINT_MAX);
    stream->next_in = (const Bytef *)input->data;
    stream->avail_in = offered;
    stream->next_out = decoder->piece;
    stream->avail_out = sizeof decoder->piece;
    int result = inflate(stream, Z_NO_FLUSH);
    *input = span_after(*input, offered - stream->avail_in);
    /* Another member may follow (RFC 1952 §2.2). */
    if (result == Z_STREAM_END)
        result = inflateReset(stream);
    decoder->failed = result != Z_OK && result != Z_BUF_ERROR;
    return sizeof decoder->piece - stream->avail_out;
}

decode_status page_decoder_next(page_decoder *decoder, span *input, span *piece) {
    if (decoder->failed)
        return DECODE_FAILED;
    size_t size = decoder->brotli ? run_brotli(decoder, input) : run_zlib(decoder, input);
    *piece = span_make(decoder->piece, size);
    return size > 0 || input->size > 0 || decoder->failed ? DECODE_PIECE : DECODE_MORE;
}
