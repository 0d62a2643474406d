/* Makes a connection to one of an origin's servers: TCP or unix, a PROXY header, then TLS. */
#pragma once

#include "base/tls/byte_stream.h"
#include "proxy/message/refusal.h"
#include "proxy/origin/origin.h"

/* `source` and `destination` are for the PROXY header. False with errno set. */
MUST_USE bool dial_start(byte_stream *stream, origin_server *server, loop_task *task,
                         const address *source, const address *destination);

/* Whose failure an errno from dial_start is: the proxy's own, or the origin's. */
refusal dial_refusal(int error);

/* Call from `task` until it gives IO_OK or IO_FAILED. */
io_status dial_continue(byte_stream *stream, const proxy_origin *origin);

/* The same, offering HTTP/2 by ALPN. */
io_status dial_continue_http2(byte_stream *stream, const proxy_origin *origin);
