/* Writes text from a request so that it stays text in the place where it goes. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/message/variables.h"

/* Undoes percent-encoding. A `%` without two hex digits stays. May return the same view. */
span escaping_decode(memory_arena *arena, span text);

/* Percent-encodes control characters, and those in `delimiters`. */
void escaping_append_header(buffer *out, span value, span delimiters);

void escaping_append_markup(buffer *out, span value);
void escaping_append_json(buffer *out, span value);

typedef enum url_part { URL_START, URL_AUTHORITY, URL_PATH, URL_QUERY } url_part;

/* Builds a URL, or a path and query, from the operator's text and the request's values. No value
 * can move the URL to another host, end the part that it stands in, or add a query argument. The
 * exceptions are what `$request_uri`, `$is_args` and `$args` are for. */
typedef struct url_writer {
    buffer *out;
    size_t start; /* of the URL in `out` */
    url_part part;
} url_writer;

url_writer url_writer_start(buffer *out, bool is_query);
void url_writer_add_text(url_writer *writer, span text);

/* `following` is the operator's text that comes directly after the value, if any. */
void url_writer_add_value(url_writer *writer, span value, variable_form form, span following);
