/* Recognises the gRPC calls that a stopping server dropped without running them.
 *
 * A server on gRPC's C core (C++, Python, Ruby) queues calls until the service takes them. When it
 * stops, it answers those in the queue with a bare cancellation in place of REFUSED_STREAM, just
 * before or after its GOAWAY. A service that cancels a running call sends the very same bytes. So a
 * call counts as dropped only if all of these hold:
 *
 * - It was cancelled so soon that it may well have been in the queue.
 * - No later call on its connection was answered. The queue is served in order.
 * - Its own connection gets the first of the two GOAWAYs with which such a server stops.
 * - It was cancelled no later than the second, by which time the server has read every call. */
#pragma once

#include "proxy/origin/http2_client_stream.h"

/* How long a cancellation that may be a drop is held back for the GOAWAY. */
enum { DROPPED_CALL_WAIT_MS = 50 };

/* For a stream on which a final head or trailers have just arrived. It may set `may_be_dropped`,
 * and then `was_dropped`. */
void dropped_call_take_fields(http2_client_stream *stream);

/* Sets `was_dropped` on the streams that were waiting for this, and wakes their readers. */
void dropped_call_take_goaway(http2_client_session *session, const nghttp2_goaway *goaway);
