/* Reads what lies between the data of two chunks (RFC 9112 §7.1), in pieces of any size. Extensions
 * are checked and dropped. No I/O. */
#pragma once

#include "base/core/span.h"

typedef enum chunk_state {
    CHUNK_BEFORE_SIZE,
    CHUNK_IN_SIZE,
    CHUNK_BEFORE_SEMICOLON,
    CHUNK_BEFORE_NAME,
    CHUNK_IN_NAME,
    CHUNK_AFTER_NAME,
    CHUNK_BEFORE_VALUE,
    CHUNK_IN_TOKEN,
    CHUNK_IN_QUOTES,
    CHUNK_IN_ESCAPE,
    CHUNK_AFTER_QUOTES,
    CHUNK_IN_UNTIDY_EXTENSION,
    CHUNK_BEFORE_LINE_FEED,
    CHUNK_AFTER_DATA,
    CHUNK_AFTER_DATA_RETURN,
    CHUNK_AT_DATA, /* `size` is known */
    CHUNK_MALFORMED,
} chunk_state;

/* `state` and `size` are zero before the first chunk, and CHUNK_AFTER_DATA and zero before each
 * later one. */
typedef struct chunk_header {
    chunk_state state;
    uint64_t size;
    bool is_lenient; /* accepts a bare LF, blanks after the size, and any text as an extension */
    bool was_untidy; /* it has accepted one of those */
} chunk_header;

/* Returns how many bytes it took: all, unless it reached CHUNK_AT_DATA or CHUNK_MALFORMED. */
size_t chunk_header_read(chunk_header *header, span bytes);
