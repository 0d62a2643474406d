/* One worker's part in compression: its line of encoders, its share of their memory, and the copies
 * that it has stored. */
#pragma once

#include "proxy/cache/compressed_copy.h"
#include "proxy/compress/encode_queue.h"
#include "proxy/compress/options.h"

/* A larger body's copy is made in the background, and at the level for streaming. */
#define QUICK_COPY_PLAIN_MOST (4 * MIB)

/* What all workers share. All zero at first. */
typedef struct compression_usage {
    _Atomic uint64_t memory_bytes;
    atomic_bool has_job; /* one at a time bounds the memory and CPU that they take */
} compression_usage;

typedef struct compressor compressor;

/* Call both on the worker's thread. Destroy it after its replies are closed. */
compressor *compressor_create(compression_usage *usage, store *objects, event_loop *loop);
void compressor_destroy(compressor *self);

store *compressor_store(const compressor *self);
encode_queue *compressor_queue(compressor *self);

/* Counts memory against `limits`, or fails if that would pass them. */
MUST_USE bool compressor_reserve(compressor *self, const compression_limits *limits, size_t bytes);
void compressor_release(compressor *self, size_t bytes);

/* Stores `encoded` as the copy of a whole body, unless there is one or the disk is behind. */
void compressor_keep_copy(compressor *self, const stored_body *plain, uint64_t plain_size,
                          content_coding coding, span encoded);

/* Has the copy made in the background. Does nothing if the body is not whole yet, or if another
 * copy is being made: the next hit will ask again. */
void compressor_order_copy(compressor *self, const stored_body *plain, content_coding coding,
                           const compress_options *options);

/* Counts a use of `copy`, and orders a better one if it is popular. */
void compressor_note_hit(compressor *self, const stored_body *plain, content_coding coding,
                         const compress_options *options, const store_entry *copy);
