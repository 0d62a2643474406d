/* Reads HTTP/1 messages from the front of a buffer. Requests are read strictly: whatever two
 * parsers could frame differently is refused. An untidy response is accepted where its meaning is
 * plain (see http1_repair.h), and then `keep_alive` is false. No I/O. After a refusal the
 * connection is of no further use. */
#pragma once

#include "base/core/buffer.h"
#include "base/http/http1_chunk.h"
#include "base/http/http_message.h"

#include <llhttp.h>

typedef enum http1_status {
    HTTP1_OK,
    HTTP1_MORE, /* needs more bytes */
    HTTP1_END,  /* the body is whole */
    HTTP1_MALFORMED,
    HTTP1_HEAD_TOO_LARGE,
    HTTP1_TOO_MANY_FIELDS,
    HTTP1_TARGET_TOO_LONG,
    HTTP1_UNKNOWN_VERSION,
    HTTP1_UNKNOWN_CODING,
    HTTP1_NOT_A_RESPONSE, /* the bytes do not even begin like one */
} http1_status;

typedef struct http1_limits {
    uint64_t head_bytes, field_count, target_bytes;
} http1_limits;

typedef enum http1_framing { HTTP1_BY_LENGTH, HTTP1_CHUNKED, HTTP1_UNTIL_CLOSE } http1_framing;

/* Reads one message. */
typedef struct http1_reader {
    /* For the caller, once the head is read. */
    http1_framing framing;
    bool keep_alive;
    bool was_untidy;      /* a response's body may yet set this, and clear `keep_alive` */
    http_fields trailers; /* once the body is whole */
    const char *problem;  /* after a refusal: a constant phrase */

    /* The reader's own. */
    llhttp_t parser;
    const http1_limits *limits;
    memory_arena *arena;
    http_head *head;
    size_t scanned, overhead;
    uint64_t remaining;
    http_field field;
    chunk_header chunk;
    http1_status refusal;
    bool is_head_request, in_trailers, finished, has_untidy_line, has_checked_first_line;
} http1_reader;

/* The head and trailers will lie in `arena`. `limits` must outlive the reader. */
void http1_reader_start_request(http1_reader *reader, const http1_limits *limits,
                                memory_arena *arena);
void http1_reader_start_response(http1_reader *reader, const http1_limits *limits,
                                 memory_arena *arena, bool is_head_request);

/* On HTTP1_OK the head has been consumed from `in`. A 1xx response is a message of its own. */
http1_status http1_read_head(http1_reader *reader, buffer *in, http_head *head);

/* On HTTP1_OK `*bytes` is the next piece of the body, at the front of `in`; it is offered again
 * until it is consumed. With HTTP1_UNTIL_CLOSE, the end of the stream after HTTP1_MORE is the end
 * of the body; otherwise it cuts the body short. */
http1_status http1_read_body(http1_reader *reader, buffer *in, span *bytes);
void http1_consume_body(http1_reader *reader, buffer *in, size_t size);

/* Whether all of the body has been consumed, if there was one. */
bool http1_body_is_done(const http1_reader *reader);
