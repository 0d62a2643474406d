#include "proxy/compress/encoder.h"

#include "base/core/memory.h"

#define ZLIB_CONST
#include <brotli/encode.h>
#include <libdeflate.h>
#include <zlib.h>
#include <zstd.h>

/* Browsers refuse a zstd window above 8 MiB (RFC 9659). */
enum { WINDOW_BITS = 18, WIDE_WINDOW_BITS = 21 };

enum { ZSTD_HASH_BITS = 17, ZSTD_CHAIN_BITS = 16 };
enum { GZIP_WINDOW_BITS = 15, GZIP_WRAPPER = 16, GZIP_MEMORY_LEVEL = 8 };

#define OUTPUT_STEP (16 * KIB)

/* A library's state is made by the first write. */
struct encoder {
    encoder_plan plan;
    ZSTD_CCtx *zstd;
    BrotliEncoderState *brotli;
    z_stream *gzip;
};

static int window_bits(const encoder_plan *plan) {
    return plan->has_wide_window ? WIDE_WINDOW_BITS : WINDOW_BITS;
}

/* ---- zstd ---- */

static ZSTD_CCtx *zstd_create(const encoder_plan *plan) {
    ZSTD_CCtx *zstd = memory_checked(ZSTD_createCCtx());
    ZSTD_CCtx_setParameter(zstd, ZSTD_c_compressionLevel, (int)plan->level);
    ZSTD_CCtx_setParameter(zstd, ZSTD_c_windowLog, window_bits(plan));
    if (!plan->has_wide_window) { /* the higher levels would take tens of megabytes */
        ZSTD_CCtx_setParameter(zstd, ZSTD_c_hashLog, ZSTD_HASH_BITS);
        ZSTD_CCtx_setParameter(zstd, ZSTD_c_chainLog, ZSTD_CHAIN_BITS);
    }
    if (plan->size != HTTP_LENGTH_UNKNOWN)
        ZSTD_CCtx_setPledgedSrcSize(zstd, plan->size);
    return zstd;
}

static bool zstd_write(encoder *self, span input, encoder_step step, buffer *out) {
    static const ZSTD_EndDirective directives[] = {[ENCODER_CONTINUE] = ZSTD_e_continue,
                                                   [ENCODER_FLUSH] = ZSTD_e_flush,
                                                   [ENCODER_FINISH] = ZSTD_e_end};
    if (!self->zstd)
        self->zstd = zstd_create(&self->plan);
    ZSTD_inBuffer in = {input.data, input.size, 0};
    size_t unwritten;
    do {
        ZSTD_outBuffer room = {buffer_reserve(out, OUTPUT_STEP), OUTPUT_STEP, 0};
        unwritten = ZSTD_compressStream2(self->zstd, &room, &in, directives[step]);
        if (ZSTD_isError(unwritten))
            return false;
        buffer_commit(out, room.pos);
    } while (in.pos < in.size || (step != ENCODER_CONTINUE && unwritten > 0));
    return true;
}

/* ---- Brotli ---- */

static BrotliEncoderState *brotli_create(const encoder_plan *plan) {
    BrotliEncoderState *brotli = memory_checked(BrotliEncoderCreateInstance(NULL, NULL, NULL));
    BrotliEncoderSetParameter(brotli, BROTLI_PARAM_QUALITY, plan->level);
    BrotliEncoderSetParameter(brotli, BROTLI_PARAM_LGWIN, (uint32_t)window_bits(plan));

    /* A hint of 1 MiB or more selects larger hash tables. */
    uint64_t most_hint = plan->has_wide_window ? UINT32_MAX : MIB - 1;
    BrotliEncoderSetParameter(brotli, BROTLI_PARAM_SIZE_HINT, (uint32_t)MIN(plan->size, most_hint));
    return brotli;
}

static bool brotli_write(encoder *self, span input, encoder_step step, buffer *out) {
    static const BrotliEncoderOperation operations[] = {[ENCODER_CONTINUE] =
                                                            BROTLI_OPERATION_PROCESS,
                                                        [ENCODER_FLUSH] = BROTLI_OPERATION_FLUSH,
                                                        [ENCODER_FINISH] = BROTLI_OPERATION_FINISH};
    if (!self->brotli)
        self->brotli = brotli_create(&self->plan);
    const uint8_t *next_in = (const uint8_t *)input.data;
    do {
        uint8_t *next_out = (uint8_t *)buffer_reserve(out, OUTPUT_STEP);
        size_t room = OUTPUT_STEP;
        if (!BrotliEncoderCompressStream(self->brotli, operations[step], &input.size, &next_in,
                                         &room, &next_out, NULL))
            return false;
        buffer_commit(out, OUTPUT_STEP - room);
    } while (input.size > 0 || BrotliEncoderHasMoreOutput(self->brotli) ||
             (step == ENCODER_FINISH && !BrotliEncoderIsFinished(self->brotli)));
    return true;
}

/* ---- gzip ---- */

/* libdeflate is much faster than zlib, but cannot stream. */
static bool gzip_write_whole(unsigned level, span input, buffer *out) {
    struct libdeflate_compressor *gzip = memory_checked(libdeflate_alloc_compressor((int)level));
    size_t room = libdeflate_gzip_compress_bound(gzip, input.size);
    size_t size =
        libdeflate_gzip_compress(gzip, input.data, input.size, buffer_reserve(out, room), room);
    buffer_commit(out, size);
    libdeflate_free_compressor(gzip);
    return size > 0;
}

static z_stream *gzip_create(const encoder_plan *plan) {
    z_stream *gzip = NEW(z_stream);
    if (deflateInit2(gzip, (int)plan->level, Z_DEFLATED, GZIP_WINDOW_BITS + GZIP_WRAPPER,
                     GZIP_MEMORY_LEVEL, Z_DEFAULT_STRATEGY) != Z_OK)
        memory_fail();
    return gzip;
}

static bool gzip_write(encoder *self, span input, encoder_step step, buffer *out) {
    static const int flushes[] = {[ENCODER_CONTINUE] = Z_NO_FLUSH,
                                  [ENCODER_FLUSH] = Z_SYNC_FLUSH,
                                  [ENCODER_FINISH] = Z_FINISH};
    if (!self->gzip && step == ENCODER_FINISH)
        return gzip_write_whole(self->plan.level, input, out);
    if (!self->gzip)
        self->gzip = gzip_create(&self->plan);
    ASSERT(input.size <= UINT_MAX);
    z_stream *gzip = self->gzip;
    gzip->next_in = (const Bytef *)input.data;
    gzip->avail_in = (uInt)input.size;
    do {
        gzip->next_out = (Bytef *)buffer_reserve(out, OUTPUT_STEP);
        gzip->avail_out = OUTPUT_STEP;
        if (deflate(gzip, flushes[step]) == Z_STREAM_ERROR)
            return false;
        buffer_commit(out, OUTPUT_STEP - gzip->avail_out);
    } while (gzip->avail_out == 0);
    return true;
}

/* ---- All three ---- */

unsigned encoder_best_level(content_coding coding) {
    /* The levels above these take ten times as long for a few percent. */
    static const unsigned levels[] = {[CODING_ZSTD] = 15, [CODING_BROTLI] = 9, [CODING_GZIP] = 9};
    return levels[coding];
}

/* The unit tests compare these figures with what the libraries allocate. */
size_t encoder_memory(const encoder_plan *plan) {
    size_t window = (size_t)MIN(plan->size, 1U << WINDOW_BITS);
    switch (plan->coding) {
    case CODING_ZSTD:
        return MIN(256 * KIB + 32 * window, 2 * MIB);
    case CODING_BROTLI:
        return (plan->level <= 4 ? 768 * KIB : (plan->level - 4) * 1280 * KIB) +
               MIN(24 * window, 3328 * KIB);
    default:
        return 288 * KIB;
    }
}

encoder *encoder_create(const encoder_plan *plan) {
    encoder *self = NEW(encoder);
    self->plan = *plan;
    return self;
}

void encoder_free(encoder *self) {
    if (!self)
        return;
    if (self->zstd)
        ZSTD_freeCCtx(self->zstd);
    if (self->brotli)
        BrotliEncoderDestroyInstance(self->brotli);
    if (self->gzip)
        deflateEnd(self->gzip);
    free(self->gzip);
    free(self);
}

bool encoder_write(encoder *self, span input, encoder_step step, buffer *out) {
    switch (self->plan.coding) {
    case CODING_ZSTD:
        return zstd_write(self, input, step, out);
    case CODING_BROTLI:
        return brotli_write(self, input, step, out);
    default:
        return gzip_write(self, input, step, out);
    }
}
