/* Undoes a page's Content-Encoding, a bounded piece at a time and in bounded memory. No I/O. */
#pragma once

#include "base/core/span.h"

typedef enum page_coding {
    PAGE_PLAIN,
    PAGE_ZLIB, /* gzip or deflate */
    PAGE_BROTLI,
    PAGE_UNREADABLE,
} page_coding;

/* Room for Brotli's usual 4 MiB window, and the half that it grows from. A stream that needs more
 * fails. */
#define PAGE_DECODER_MEMORY_BYTES (7 * MIB)

typedef enum decode_status {
    DECODE_PIECE, /* call again, even with no input left */
    DECODE_MORE,  /* needs more input */
    DECODE_FAILED,
} decode_status;

typedef struct page_decoder page_decoder;

page_coding page_coding_of(span content_encoding);

/* For PAGE_ZLIB or PAGE_BROTLI. */
page_decoder *page_decoder_create(page_coding coding);
void page_decoder_destroy(page_decoder *decoder);

/* Consumes from `*input`. On DECODE_PIECE `*piece` is valid until the next call. What precedes a
 * fault in the stream still comes out. */
decode_status page_decoder_next(page_decoder *decoder, span *input, span *piece);
