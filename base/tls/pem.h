/* Finds the blocks in PEM text (RFC 7468) as people save it: with any line ends or none, indented,
 * quoted with `\n` escapes, or amid other text. OpenSSL's reader skips what it cannot make out,
 * which would silently shorten a chain; this one refuses it. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "base/core/fault.h"

typedef struct pem_block {
    span label;
    span encryption; /* the value of DEK-Info (RFC 1421), in an old-style encrypted key */
    size_t line;
} pem_block;

/* Set `text`, and leave the rest zero. */
typedef struct pem_reader {
    span text;
    size_t offset;
    size_t counted, lines; /* there are `lines` line ends in the first `counted` bytes */
} pem_reader;

typedef enum pem_result { PEM_BLOCK, PEM_DONE, PEM_DAMAGED } pem_result;

/* Appends the next block's bytes to `contents`. A fault names the line. */
pem_result pem_next(pem_reader *reader, pem_block *block, buffer *contents, fault *why);

/* Appends what base64 text stands for, ignoring white space. */
MUST_USE bool pem_decode_base64(span text, buffer *out);
