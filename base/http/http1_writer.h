/* Writes HTTP/1.1 messages into a buffer. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "base/http/http_message.h"

/* Each writes the first line and the fields, and leaves the head open. */
void http1_write_request(buffer *out, const http_head *head);
void http1_write_response(buffer *out, const http_head *head);

void http1_write_field(buffer *out, span name, span value);

/* Closes a head with Content-Length, or for HTTP_LENGTH_UNKNOWN with Transfer-Encoding: chunked. */
void http1_end_head(buffer *out, uint64_t content_length);

/* Closes a head with neither. */
void http1_end_head_unframed(buffer *out);

/* `bytes` is not empty. */
void http1_write_chunk(buffer *out, span bytes);

/* `trailers` may be NULL. */
void http1_write_last_chunk(buffer *out, const http_fields *trailers);
