/* An HTTP/2 connection to one of an origin's servers: by ALPN with TLS, and by prior knowledge
 * without. It lies in its owner, whose task drives it. Belongs to that task's thread.
 *
 * No request is sent until the server's SETTINGS have arrived. So its limits are kept from the
 * start, and a connection that a stopping server never accepted loses no request. */
#pragma once

#include "base/tls/byte_stream.h"
#include "proxy/origin/http2_client_stream.h"
#include "proxy/origin/origin.h"
#include "proxy/origin/ping_schedule.h"

typedef enum http2_client_phase {
    HTTP2_CLIENT_DIALLING,
    HTTP2_CLIENT_AWAITING_SETTINGS,
    HTTP2_CLIENT_OPEN,
} http2_client_phase;

typedef struct http2_client {
    http2_client_session session;
    origin_server *server;
    http2_client_phase phase;
    bool is_retired; /* it takes no new streams; the owner may set this too */

    /* Private. */
    byte_stream stream;
    loop_timer timer; /* for connecting, then for PINGs */
    ping_schedule pings;
    int32_t last_sent_id, pinged_id; /* the newest stream, now and when the last PING was queued */
    bool is_suspect;                 /* a stream has timed out, and no PING was answered since */
    uint64_t blocked_since_ms;       /* while the server's window for the connection is closed */
    uint32_t goaway_error;
    refusal failure;
    const char *cause;
} http2_client;

/* Starts to connect. `source` and `destination` are for the PROXY header. False with errno set. */
MUST_USE bool http2_client_open(http2_client *client, origin_server *server, loop_task *task,
                                uint64_t connect_timeout_ms, const address *source,
                                const address *destination);

/* Call from the task. It reads what has arrived, then sends all that the streams have queued in
 * one write. False once the connection is of no more use, and must be closed. */
MUST_USE bool http2_client_run(http2_client *client);

/* Fails the streams that are left. Cancel the task afterwards. */
void http2_client_close(http2_client *client);

/* How many streams it may carry at once. Only once it is open. */
size_t http2_client_stream_limit(const http2_client *client);

/* Whether there are signs that a new stream would only wait. */
bool http2_client_is_stuck(const http2_client *client);

/* If the server turns out to allow fewer streams than have been added, the rest fail as declined.
 */
void http2_client_add(http2_client *client, http2_client_stream *stream);

/* For a stream that is on a connection and has an upload. Sets its `is_confirmed`, and wakes the
 * upload's reader, once the server has had its chance to decline the stream. */
void http2_client_confirm(http2_client_stream *stream);

/* For a stream that has timed out: its connection may be dead, and is checked at once. */
void http2_client_suspect(const http2_client_stream *stream);
