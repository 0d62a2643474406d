#include "proxy/compress/encoded_stream.h"

#include "base/telemetry/metrics.h"
#include "proxy/compress/input_batch.h"
#include "proxy/message/digest_fields.h"

METRIC_COUNTER(bytes_in, METRICS_PROXY, "tlsfarm_compression_input_bytes_total",
               "Bytes that workers compressed while a client waited.");
METRIC_COUNTER(bytes_out, METRICS_PROXY, "tlsfarm_compression_output_bytes_total",
               "What those bytes came to.");

/* A buffer's block may be twice the size of its contents. */
#define BUFFER_SLACK 2

static void drop_copy(encoded_stream *stream) {
    stream->stored = NULL;
    buffer_free(&stream->copy);
    compressor_release(stream->per_worker, stream->copy_reserved_bytes);
    stream->copy_reserved_bytes = 0;
}

/* The copy is gathered in memory, since its name is not known before the plain body is whole. */
static void extend_copy(encoded_stream *stream) {
    span encoded = buffer_span(&stream->output);
    size_t more = BUFFER_SLACK * encoded.size;
    /* Only bytes that came from the store are known to be those that the name stands for. */
    if (stream->stored->reader->lost || stream->plain_size > QUICK_COPY_PLAIN_MOST ||
        !compressor_reserve(stream->per_worker, stream->limits, more)) {
        drop_copy(stream);
        return;
    }
    stream->copy_reserved_bytes += more;
    buffer_append(&stream->copy, encoded);
}

static void end(encoded_stream *stream, pull_status ending) {
    stream->ending = ending;
    if (ending == PULL_END && stream->stored)
        compressor_keep_copy(stream->per_worker, stream->stored, stream->plain_size,
                             stream->plan.coding, buffer_span(&stream->copy));
    if (ending == PULL_END && stream->source->trailers) {
        stream->trailers = http_fields_copy(stream->source->trailers, stream->arena);
        digest_fields_remove(&stream->trailers);
        stream->body.trailers = &stream->trailers;
    }
    drop_copy(stream);
    encoder_free(stream->encoder);
    stream->encoder = NULL;

    /* A slow client now holds only the last of the output. */
    size_t kept = MIN(stream->output.capacity, stream->reserved_bytes);
    compressor_release(stream->per_worker, stream->reserved_bytes - kept);
    stream->reserved_bytes = kept;
}

/* The output is empty. */
static void encode_batch(encode_work *work) {
    encoded_stream *stream = CONTAINER_OF(work, encoded_stream, work);
    buffer input = {0};
    pull_status status = input_batch_gather(&input, stream->source);
    encoder_step step = status == PULL_READY ? ENCODER_CONTINUE
                        : status == PULL_END ? ENCODER_FINISH
                                             : ENCODER_FLUSH;
    if (!encoder_write(stream->encoder, buffer_span(&input), step, &stream->output))
        status = PULL_FAILED;
    stream->holds_input = step == ENCODER_CONTINUE;
    stream->plain_size += buffer_size(&input);
    metric_add(&bytes_in, buffer_size(&input));
    metric_add(&bytes_out, buffer_size(&stream->output));
    buffer_free(&input);

    if (stream->stored)
        extend_copy(stream);
    if (status == PULL_END || status == PULL_FAILED)
        end(stream, status);
}

static pull_status peek(body *self, span *bytes) {
    encoded_stream *stream = CONTAINER_OF(self, encoded_stream, body);
    stream->work.waiter = self->reader;
    while (buffer_size(&stream->output) == 0) {
        buffer_rest(&stream->output);
        if (stream->ending != PULL_READY)
            return stream->ending;
        if (!stream->holds_input && body_peek(stream->source, bytes) == PULL_WAIT)
            return PULL_WAIT;
        if (!encode_queue_submit(compressor_queue(stream->per_worker), &stream->work))
            return PULL_WAIT;
    }
    *bytes = buffer_span(&stream->output);
    return PULL_READY;
}

static void consume(body *self, size_t size) {
    buffer_consume(&CONTAINER_OF(self, encoded_stream, body)->output, size);
}

compress_verdict encoded_stream_open(encoded_stream *stream, compressor *per_worker,
                                     const compress_case *reply, content_coding coding,
                                     memory_arena *arena) {
    static const body_methods methods = {peek, consume};
    const compression_limits *limits = reply->options->limits;
    const encoder_plan plan = {.coding = coding,
                               .level = (unsigned)reply->options->levels[coding],
                               .size = reply->head->content_length};
    size_t memory =
        encoder_memory(&plan) + BUFFER_SLACK * (size_t)MIN(plan.size, INPUT_BATCH_BYTES);
    if (compressor_queue(per_worker)->length >= limits->queue_length)
        return PLAIN_BUSY;
    if (!compressor_reserve(per_worker, limits, memory))
        return PLAIN_NO_MEMORY;
    bool is_too_large = plan.size != HTTP_LENGTH_UNKNOWN && plan.size > QUICK_COPY_PLAIN_MOST;
    *stream = (encoded_stream){.body.methods = &methods,
                               .per_worker = per_worker,
                               .limits = limits,
                               .arena = arena,
                               .plan = plan,
                               .encoder = encoder_create(&plan),
                               .reserved_bytes = memory,
                               .work.run = encode_batch,
                               .ending = PULL_READY,
                               .stored = is_too_large ? NULL : reply->stored};
    return COMPRESS;
}

void encoded_stream_close(encoded_stream *stream) {
    if (!stream->per_worker)
        return;
    encode_queue_withdraw(compressor_queue(stream->per_worker), &stream->work);
    drop_copy(stream);
    encoder_free(stream->encoder);
    buffer_free(&stream->output);
    compressor_release(stream->per_worker, stream->reserved_bytes);
    stream->per_worker = NULL;
}
