#include "proxy/server/http2_stream.h"

/* curl 7.88 throws away a reply that arrives together with a reset, even one with no error. */
enum { LINGER_MS = 1000 };

static http2_stream *http2_stream_of(client_stream *common) {
    return CONTAINER_OF(common, http2_stream, common);
}

static nghttp2_session *session_of(const client_stream *common) {
    return CONTAINER_OF(common->group, http2_connection, group)->nghttp2;
}

/* `status` is 0 for trailers. All but an interim head lasts as long as the stream, so nghttp2 need
 * not copy its values. */
static size_t encode_fields(memory_arena *arena, unsigned status, const http_fields *fields,
                            uint64_t length, nghttp2_nv **encoded) {
    unsigned in_place = status / 100 == 1 ? 0 : NGHTTP2_NV_FLAG_NO_COPY_VALUE;
    unsigned known = in_place | NGHTTP2_NV_FLAG_NO_COPY_NAME;
    nghttp2_nv *all = *encoded = arena_alloc(arena, (fields->count + 2) * sizeof *all);
    size_t count = 0;
    if (status != 0)
        all[count++] = http2_field(SPAN(":status"), arena_decimal(arena, status), known);
    count += http2_encode_fields(fields, in_place, all + count);
    if (length != HTTP_LENGTH_UNKNOWN)
        all[count++] = http2_field(SPAN("content-length"), arena_decimal(arena, length), known);
    return count;
}

static uint32_t end_data(http2_stream *stream) {
    client_stream *common = &stream->common;
    const http_fields *trailers = common->exchange.reply->body.trailers;
    common->phase = STREAM_DONE;
    if (!trailers || trailers->count == 0)
        return NGHTTP2_DATA_FLAG_EOF;
    nghttp2_nv *fields;
    size_t count =
        encode_fields(&common->exchange.req->arena, 0, trailers, HTTP_LENGTH_UNKNOWN, &fields);
    bool submitted = nghttp2_submit_trailer(session_of(common), stream->id, fields, count) == 0;
    return NGHTTP2_DATA_FLAG_EOF | (submitted ? NGHTTP2_DATA_FLAG_NO_END_STREAM : 0);
}

/* Only says how large the next frame is; http2_stream_write_data takes the bytes from where they
 * lie. */
static ssize_t offer_data(nghttp2_session *nghttp2, int32_t id, uint8_t *unused, size_t room,
                          uint32_t *flags, nghttp2_data_source *source, void *http2) {
    (void)nghttp2, (void)id, (void)unused, (void)http2;
    http2_stream *stream = source->ptr;
    client_stream *common = &stream->common;
    span bytes;
    switch (body_peek(&common->exchange.reply->body, &bytes)) {
    case PULL_READY:
        bytes = span_first(bytes, MIN(room, BYTE_STREAM_RECORD_BYTES - HTTP2_FRAME_HEAD_BYTES));
        *flags |= NGHTTP2_DATA_FLAG_NO_COPY;
        if (common->exchange.bytes_sent + bytes.size == common->reply_length)
            *flags |= end_data(stream);
        stream->offered = bytes;
        return (ssize_t)bytes.size;
    case PULL_END:
        *flags |= end_data(stream);
        return 0;
    case PULL_WAIT:
        common->phase = STREAM_AWAITING_DATA;
        return NGHTTP2_ERR_DEFERRED;
    default:
        client_stream_cut_reply(common);
        return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
    }
}

void http2_stream_write_data(http2_stream *stream, const uint8_t *frame_head) {
    client_stream *common = &stream->common;
    byte_stream *out = &common->group->conn->stream;
    buffer_append(byte_stream_output(out), span_make(frame_head, HTTP2_FRAME_HEAD_BYTES));
    byte_stream_write(out, stream->offered);
    exchange_consume(&common->exchange, stream->offered.size);
    common->group->data_sent_ms = client_stream_now_ms(common);

    /* Content-Length showed that this was the last frame. Peek once more, so that the reply's
     * source reaches its own end. */
    if (common->phase == STREAM_DONE)
        body_peek(&common->exchange.reply->body, &stream->offered);
}

static bool send_head(client_stream *common, const http_head *head, uint64_t length,
                      bool has_data) {
    http2_stream *stream = http2_stream_of(common);
    nghttp2_nv *fields;
    size_t count =
        encode_fields(&common->exchange.req->arena, head->status, &head->fields, length, &fields);
    if (head->status < 200)
        return nghttp2_submit_headers(session_of(common), NGHTTP2_FLAG_NONE, stream->id, NULL,
                                      fields, count, NULL) == 0;
    const nghttp2_data_provider data = {.source.ptr = stream, .read_callback = offer_data};
    return nghttp2_submit_response(session_of(common), stream->id, fields, count,
                                   has_data ? &data : NULL) == 0;
}

static void resume(client_stream *common) {
    nghttp2_session_resume_data(session_of(common), http2_stream_of(common)->id);
}

static void open_window(client_stream *common, size_t size, bool widens) {
    int32_t id = http2_stream_of(common)->id;
    nghttp2_session_consume_stream(session_of(common), id, size);
    if (widens)
        nghttp2_session_set_local_window_size(session_of(common), NGHTTP2_FLAG_NONE, id,
                                              STREAM_WIDE_WINDOW_BYTES);
}

static void submit_reset(client_stream *common, uint32_t error) {
    nghttp2_submit_rst_stream(session_of(common), NGHTTP2_FLAG_NONE, http2_stream_of(common)->id,
                              error);
}

static void reset(client_stream *common, stream_error error) {
    submit_reset(common, error == STREAM_CANCELLED ? NGHTTP2_CANCEL : NGHTTP2_INTERNAL_ERROR);
}

const stream_methods http2_stream_methods = {send_head, resume, open_window, reset};

http2_stream *http2_stream_open(http2_connection *http2, int32_t id) {
    http2_stream *stream = client_stream_open(&http2->group, HTTP_2, sizeof *stream);
    stream->id = id;
    return stream;
}

void http2_stream_close(http2_stream *stream) {
    if (stream->common.drops_upload)
        timer_stop(&stream->linger);
    client_stream_close(&stream->common);
}

/* RFC 9113 §8.1. */
static void end_linger(loop_timer *linger) {
    client_stream *common = &CONTAINER_OF(linger, http2_stream, linger)->common;
    common->phase = STREAM_DONE;
    submit_reset(common, NGHTTP2_NO_ERROR);
    client_stream_wake_connection(common);
}

/* Some clients read only once they have sent everything, and curl 7.88 reads no more after a whole
 * reply, so both windows open as far as they go. Other streams' windows still bound the memory. */
static void open_windows_fully(const http2_stream *stream) {
    nghttp2_session *nghttp2 = session_of(&stream->common);
    nghttp2_session_set_local_window_size(nghttp2, NGHTTP2_FLAG_NONE, stream->id,
                                          NGHTTP2_MAX_WINDOW_SIZE);
    nghttp2_session_set_local_window_size(nghttp2, NGHTTP2_FLAG_NONE, 0, NGHTTP2_MAX_WINDOW_SIZE);
}

void http2_stream_linger(http2_stream *stream) {
    client_stream_drop_upload(&stream->common);
    timer_init(&stream->linger, stream->common.task.loop, end_linger);
    timer_set(&stream->linger, LINGER_MS);
    open_windows_fully(stream);
    client_stream_wake_connection(&stream->common);
}
