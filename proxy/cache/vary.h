/* Tells a URL's variants apart (RFC 9111 §4.1). A selector is a request's values for the fields
 * that Vary names, normalised so that two requests match exactly if their selectors are equal. No
 * I/O. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/message/request.h"

/* `names` is a comma-separated list. Fields that the proxy adds on the way out, such as
 * Client-Cert, count with the value that the origin will see. */
void vary_append_selector(buffer *out, span names, request *req);

/* One field's part of a selector. */
void vary_append_field(buffer *out, span name, request *req);

/* A digest in place of a value that must not reach the disk. */
void vary_append_secret(buffer *out, span value);
