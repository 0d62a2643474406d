/* The content codings that the proxy can apply, and the choice among them. No I/O. */
#pragma once

#include "base/http/http_message.h"

typedef enum content_coding { CODING_ZSTD, CODING_BROTLI, CODING_GZIP, CODING_NONE } content_coding;

enum { CODING_COUNT = CODING_NONE };

typedef ARRAY_OF(content_coding) coding_list;

/* As in Content-Encoding. Ends with NULL. */
extern const char *const coding_names[CODING_COUNT + 1];

static inline span coding_name(content_coding coding) {
    return span_of(coding_names[coding]);
}

/* The one of `offered` to which the request's Accept-Encoding gives the most weight, and among
 * equals the first. CODING_NONE if it accepts none, or prefers `identity` (RFC 9110 §12.5.3). */
content_coding coding_choose(const http_fields *req_fields, const coding_list *offered);
