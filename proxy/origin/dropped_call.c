#include "proxy/origin/dropped_call.h"

#include "proxy/message/grpc.h"

/* A call that has gone unanswered for longer is taken to be running. */
enum { QUEUED_CALL_MS = 250 };

static bool is_bare_cancellation(const http2_client_stream *stream) {
    const http_fields *fields = &stream->head.fields;
    grpc_status status;
    return stream->is_grpc && stream->has_ended && grpc_status_find(fields, &status) &&
           status == GRPC_CANCELLED &&
           span_equal(http_fields_joined(fields, stream->arena, SPAN("grpc-message")),
                      SPAN("CANCELLED"));
}

static void judge(http2_client_stream *stream) {
    const http2_client_session *session = stream->session;
    if (stream->may_be_dropped && stream->id > session->answered_id &&
        loop_now_ms(session->task->loop) <= session->drops_until_ms) {
        stream->was_dropped = true;
        body_wake(stream->reply_body);
    }
}

void dropped_call_take_fields(http2_client_stream *stream) {
    http2_client_session *session = stream->session;
    if (!is_bare_cancellation(stream)) {
        session->answered_id = MAX(session->answered_id, stream->id);
    } else if (stream->id > session->answered_id &&
               loop_now_ms(session->task->loop) - stream->sent_ms < QUEUED_CALL_MS) {
        http2_client_stream_await_goaway(stream);
        judge(stream);
    }
}

/* RFC 9113 §6.8: the first of a graceful shutdown's two GOAWAYs names the highest possible stream.
 * Servers such as nginx send only the second, whenever a connection has had its share of requests.
 */
void dropped_call_take_goaway(http2_client_session *session, const nghttp2_goaway *goaway) {
    if (goaway->error_code == NGHTTP2_NO_ERROR && goaway->last_stream_id == INT32_MAX) {
        session->drops_until_ms = UINT64_MAX;
        LIST_EACH (link, &session->streams)
            judge(CONTAINER_OF(link, http2_client_stream, link));
    } else {
        /* Drops may follow the second in the same read, during which the loop's clock stands. */
        session->drops_until_ms = MIN(session->drops_until_ms, loop_now_ms(session->task->loop));
    }
}
