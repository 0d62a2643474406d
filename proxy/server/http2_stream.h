/* HTTP/2's part of a client_stream: turns the reply into frames, and keeps the windows. Belongs to
 * its connection. */
#pragma once

#include "base/http/http2_library.h"
#include "proxy/server/client_stream.h"

typedef struct http2_connection {
    stream_group group; /* with http2_stream_methods */
    nghttp2_session *nghttp2;
} http2_connection;

typedef struct http2_stream {
    client_stream common;
    int32_t id;
    loop_timer linger; /* used only once it `drops_upload` */
    span offered;      /* the next DATA frame's bytes */
} http2_stream;

extern const stream_methods http2_stream_methods;

http2_stream *http2_stream_open(http2_connection *http2, int32_t id);
void http2_stream_close(http2_stream *stream);

/* For when the whole reply has gone out before the request has ended: drops the rest of the upload,
 * and soon asks the client to stop. */
void http2_stream_linger(http2_stream *stream);

/* Writes the DATA frame whose size was just given to nghttp2. */
void http2_stream_write_data(http2_stream *stream, const uint8_t *frame_head);
