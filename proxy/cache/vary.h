/* Tells a URL's variants apart (RFC 9111 §4.1). A selector is a request's values for the fields
 * that Vary names. They count byte for byte, except in fields that are known to be lists. No I/O.
 */
#pragma once

#include "base/core/buffer.h"
#include "proxy/message/request.h"

/* `names` is a comma-separated list. Fields that the proxy adds on the way out, such as
 * Client-Cert, count with the value that the origin will see. */
void vary_append_selector(buffer *out, span names, request *req);

/* Call it on a selector that is to be stored. Among languages of equal weight most origins take
 * the first, so a response that names its language is only for requests with the same first. */
void vary_narrow_selector(buffer *out, const http_fields *response, request *req);

/* Whether the request may use the response that was stored under `selector`. A field in several
 * lines also matches those lines combined into one (RFC 9111 §4.1), but not the other way round. So
 * no client can choose, by splitting a field, what others are served. */
bool vary_matches(span selector, span names, request *req);

/* One field's part of a selector. */
void vary_append_field(buffer *out, span name, request *req);

/* Whether an origin may take two field names for one. CGI and its like read `_` and `.` as `-`. */
bool vary_names_resemble(span a, span b);

/* A digest in place of a value that must not reach the disk. */
void vary_append_secret(buffer *out, span value);
