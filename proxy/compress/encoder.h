/* One interface to the compression libraries. No I/O. Used by one thread at a time. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/compress/coding.h"

typedef struct encoder encoder;

typedef struct encoder_plan {
    content_coding coding;
    unsigned level;
    uint64_t size;        /* of all the input; HTTP_LENGTH_UNKNOWN if it is not known */
    bool has_wide_window; /* finds repeats 2 MiB apart in place of 256 KiB, for far more memory */
} encoder_plan;

typedef enum encoder_step {
    ENCODER_CONTINUE, /* may hold input back */
    ENCODER_FLUSH,    /* all the input so far can then be decoded */
    ENCODER_FINISH,
} encoder_step;

/* The level for a body that is compressed once and sent often. */
unsigned encoder_best_level(content_coding coding);

/* No less than the encoder will allocate. Only for a plan with no wide window, and a level that
 * the config allows. */
size_t encoder_memory(const encoder_plan *plan);

encoder *encoder_create(const encoder_plan *plan);

/* Accepts NULL. */
void encoder_free(encoder *self);

/* Takes all of `input`, and appends to `out`. Fails if the library does, as it may when the input
 * is not of the planned size. */
MUST_USE bool encoder_write(encoder *self, span input, encoder_step step, buffer *out);
