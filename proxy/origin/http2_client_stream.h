/* One request and its reply on an HTTP/2 connection to an origin. Its owner fills in the first
 * fields, gives it to http2_client_add, and pulls the reply. Belongs to the connection's thread. */
#pragma once

#include "base/core/buffer.h"
#include "base/http/http1_reader.h"
#include "base/http/http2_library.h"
#include "proxy/origin/retry.h"

/* What an origin may send on a stream before the reply's receiver has taken any of it. */
enum { HTTP2_CLIENT_WINDOW_BYTES = 128 * 1024 };

/* What a connection's streams share. */
typedef struct http2_client_session {
    nghttp2_session *nghttp2; /* NULL once the connection is being closed */
    loop_task *task;          /* the connection's; it sends whatever the streams have queued */
    list streams;
    size_t stream_count;
    size_t wide_count; /* streams whose window has been widened */

    /* For dropped_call.h. */
    int32_t answered_id;     /* the newest stream that has had an answer */
    uint64_t drops_until_ms; /* 0 until the server begins to stop */
} http2_client_session;

typedef struct interim_head {
    http_head head;
    struct interim_head *next;
} interim_head;

typedef struct http2_client_stream {
    /* Set by the owner. */
    memory_arena *arena; /* for the reply's heads and trailers */
    const http1_limits *limits;
    http_head request; /* with Host among its fields */
    body *upload;      /* or NULL; when it wakes its reader, call http2_client_stream_resume */
    body *reply_body;  /* its reader is woken for heads and bytes, and its trailers are set */
    bool accepts_trailers, is_grpc, is_health_check;

    /* For the owner to read. */
    http2_client_session *session; /* NULL once the stream has left its connection */
    int32_t id;                    /* 0 while it waits for the connection to open */
    try_failure failure;           /* its `reason` is REFUSAL_NONE until the stream fails */
    uint64_t active_ms;            /* when it last moved, in either direction */
    bool upload_waits;             /* for its source */
    bool upload_ended, has_final_head, has_ended;
    bool is_confirmed;                /* see http2_client_confirm */
    bool may_be_dropped, was_dropped; /* see dropped_call.h */

    /* Private to the stream and its connection. */
    list link;
    bool was_sent, is_wide, awaits_confirmation;
    uint64_t sent_ms;
    http_head head;
    http_fields trailers;
    interim_head *interims; /* not yet pulled, the oldest first */
    unsigned interim_count;
    size_t field_bytes;
    buffer received;
    uint64_t consumed_bytes;
    uint64_t promised_bytes; /* the Content-Length, which the receiver may change in `head` */
} http2_client_stream;

/* ---- For the owner ---- */

/* As reply_head, but gives PULL_FAILED if there will be no final head. */
pull_status http2_client_stream_head(http2_client_stream *stream, http_head **head);

/* As a body's. The origin's window reopens only as bytes are consumed. */
pull_status http2_client_stream_peek(http2_client_stream *stream, span *bytes);
void http2_client_stream_consume(http2_client_stream *stream, size_t size);

void http2_client_stream_resume(http2_client_stream *stream);

/* Cancels the stream, and fails it unless its reply is whole. `cause` is copied, and may be NULL.
 */
void http2_client_stream_abort(http2_client_stream *stream, refusal reason, const char *cause);

/* Cancels the stream if it is still open, and frees what it holds. */
void http2_client_stream_close(http2_client_stream *stream);

/* ---- For the connection ---- */

void http2_client_stream_join(http2_client_stream *stream, http2_client_session *session);

/* Queues the request, once the origin's settings are known. The stream may fail instead. */
void http2_client_stream_send(http2_client_stream *stream, bool is_tls);

/* What has arrived for it, in order. The stream may fail in any of them. */
void http2_client_stream_take_field(http2_client_stream *stream, span name, span value);
void http2_client_stream_end_fields(http2_client_stream *stream);
void http2_client_stream_take_data(http2_client_stream *stream, span bytes);
void http2_client_stream_end_reply(http2_client_stream *stream);

/* Sets `may_be_dropped` on a stream whose reply is whole. nghttp2 is done with it, but it stays on
 * its connection to learn of a GOAWAY. */
void http2_client_stream_await_goaway(http2_client_stream *stream);

/* As http2_client_stream_abort, for a stream or connection that is closed already. */
void http2_client_stream_leave(http2_client_stream *stream, refusal reason, const char *cause);
