/* Compresses a body as its reader pulls it. Whenever the source has no more for now, all that it
 * gave is flushed to the reader. If the source is a stored body, the result is kept as its copy.
 * Belongs to one worker. */
#pragma once

#include "proxy/compress/compressor.h"
#include "proxy/compress/encoder.h"
#include "proxy/compress/rules.h"

/* Lies inside its owner, who sets `source` and `body.reader`, and pulls `body`. All zero is closed.
 */
typedef struct encoded_stream {
    body body;
    body *source;

    compressor *per_worker;
    const compression_limits *limits;
    memory_arena *arena;
    encoder_plan plan;
    encoder *encoder;
    size_t reserved_bytes;
    encode_work work;
    buffer output;
    uint64_t plain_size;  /* so far */
    bool holds_input;     /* the encoder may have bytes that it has not flushed */
    pull_status ending;   /* PULL_READY until the source has ended or failed */
    http_fields trailers; /* the source's, without digests */

    const stored_body *stored; /* NULL once no copy is being made */
    buffer copy;
    size_t copy_reserved_bytes;
} encoded_stream;

/* COMPRESS; or PLAIN_BUSY or PLAIN_NO_MEMORY, and the stream stays closed. */
MUST_USE compress_verdict encoded_stream_open(encoded_stream *stream, compressor *per_worker,
                                              const compress_case *reply, content_coding coding,
                                              memory_arena *arena);

/* Does nothing to a closed stream. */
void encoded_stream_close(encoded_stream *stream);
