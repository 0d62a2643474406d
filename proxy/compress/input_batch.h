/* The piece of a body that an encoder takes at one time. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/message/body.h"

/* A few milliseconds of work, and large enough for most pages to be compressed in one call. */
#define INPUT_BATCH_BYTES (128 * KIB)

/* Moves bytes from `source` until `batch` is full, which gives PULL_READY, or the source has no
 * more for now, which gives its status. */
static inline pull_status input_batch_gather(buffer *batch, body *source) {
    pull_status status;
    for (span bytes; (status = body_peek(source, &bytes)) == PULL_READY;) {
        bytes = span_first(bytes, INPUT_BATCH_BYTES - buffer_size(batch));
        if (bytes.size == 0)
            break;
        buffer_append(batch, bytes);
        body_consume(source, bytes.size);
    }
    return status;
}
