/* HTTP/2 for a target that plays a client or an origin: frames of any shape, and checks on those
 * that the proxy sends. */
#pragma once

#include "tests/fuzz/far_end.h"

/* Both accept NULL for `end`. */
void http2_say_frame(far_end *end, uint8_t type, uint8_t flags, uint8_t stream, span payload);

/* A HEADERS frame, from lines of `name value`. */
void http2_say_fields(far_end *end, uint8_t flags, uint8_t stream, span lines);

typedef void http2_field_visitor(void *context, span name, span value);

/* Takes all the frames that the proxy has sent on one connection, which may stop anywhere. Calls
 * `visit` with each field, unless it is NULL. */
void http2_check_frames(span heard, http2_field_visitor *visit, void *context);
