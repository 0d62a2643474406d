/* One HTTP/2 stream as an exchange: its fields become a request, its DATA that request's body, and
 * the reply becomes frames. Belongs to its connection. */
#pragma once

#include "base/core/buffer.h"
#include "base/http/http2_library.h"
#include "proxy/server/exchange.h"

/* What a connection's streams share. */
typedef struct http2_connection {
    client_connection *conn;
    nghttp2_session *nghttp2;
    list streams;
    size_t wide_count;     /* streams whose upload window has been widened */
    uint64_t data_sent_ms; /* when the client last took DATA, on any stream */
} http2_connection;

typedef enum http2_stream_phase {
    STREAM_READING_HEAD, /* its fields are arriving */
    STREAM_HEAD_READ,
    STREAM_AWAITING_REPLY,
    STREAM_SENDING,
    STREAM_AWAITING_DATA,
    STREAM_DONE, /* the reply is whole, or we have reset the stream */
} http2_stream_phase;

typedef struct http2_stream {
    client_exchange exchange;
    http2_connection *http2;
    list link;
    int32_t id;
    http2_stream_phase phase;
    loop_task task;
    uint64_t waiting_since_ms; /* for the client */
    refusal failure;           /* to be answered from the stream's task */
    size_t field_bytes;
    span authority;
    buffer cookies, received;
    body upload;
    http_fields trailers;
    bool upload_ended, upload_waits, is_wide, is_refused, is_lingering;
    loop_timer linger; /* used only once `is_lingering` */
    uint64_t reply_length;
    span offered; /* the next DATA frame's bytes */
} http2_stream;

/* What a client may send on a stream before the origin has taken any of it. */
enum { HTTP2_STREAM_WINDOW_BYTES = 65535 };

http2_stream *http2_stream_open(http2_connection *http2, int32_t id);
void http2_stream_close(http2_stream *stream);

/* Starts the streams whose heads have just been read, without waiting for their tasks. Hits are
 * then sent and freed before the next connection is read, while they are in the CPU's cache. */
void http2_stream_start_new(http2_connection *http2);

/* What has arrived for it, in order. Fields after the head are trailers. */
void http2_stream_take_field(http2_stream *stream, span name, span value);
void http2_stream_end_fields(http2_stream *stream);
void http2_stream_take_data(http2_stream *stream, span bytes);
void http2_stream_end_upload(http2_stream *stream);

/* Counts and logs a stream that nghttp2 has reset, as if it had got that error reply. The stream
 * must be closed next. */
void http2_stream_note_refusal(http2_stream *stream, refusal reason, const char *cause);

/* For when the whole reply has gone out before the request has ended: drops the rest of the upload,
 * and soon asks the client to stop. */
void http2_stream_linger(http2_stream *stream);

/* Writes the DATA frame whose size was just given to nghttp2. */
void http2_stream_write_data(http2_stream *stream, const uint8_t *frame_head);

/* Gives up on a client that has kept the stream waiting too long. False if it has stalled inside a
 * head, which holds up the whole connection. */
MUST_USE bool http2_stream_check_time(http2_stream *stream, uint64_t now_ms);
