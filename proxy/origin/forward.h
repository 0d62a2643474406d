/* Writes a request as its origin will see it. No I/O. */
#pragma once

#include "base/core/buffer.h"
#include "proxy/message/request.h"

/* The whole head: the client's fields, the forwarded ones, the route's edits, and the framing. */
void forward_write_head(buffer *out, request *req);

/* The last chunk, with those of the client's trailers that may pass. */
void forward_write_trailers(buffer *out, request *req);
