#include "proxy/server/http2_stream.h"

#include "proxy/message/grpc.h"

enum {
    /* A large window keeps an upload fast when the round trip is long. Only a few streams at a time
     * get one, which bounds the memory. */
    WIDE_WINDOW_BYTES = 1024 * 1024,
    MOST_WIDE_STREAMS = 4,
    /* curl 7.88 throws away a reply that arrives together with a reset, even one with no error. */
    LINGER_MS = 1000,
};

static uint64_t stream_now_ms(const http2_stream *stream) {
    return loop_now_ms(stream->task.loop);
}

static void stream_wake_connection(const http2_stream *stream) {
    task_defer(&stream->http2->conn->task);
}

static void stream_fail(http2_stream *stream, refusal reason) {
    if (stream->failure == REFUSAL_NONE)
        stream->failure = stream->exchange.req->refusal = reason;
    task_defer(&stream->task);
}

static void stream_reset(http2_stream *stream, uint32_t error) {
    stream->phase = STREAM_DONE;
    nghttp2_submit_rst_stream(stream->http2->nghttp2, NGHTTP2_FLAG_NONE, stream->id, error);
    stream_wake_connection(stream);
}

static pull_status upload_peek(body *source, span *bytes) {
    http2_stream *stream = CONTAINER_OF(source, http2_stream, upload);
    *bytes = buffer_span(&stream->received);
    if (exchange_body_is_too_large(&stream->exchange, bytes->size))
        stream_fail(stream, REFUSAL_BODY_TOO_LARGE);
    if (stream->failure != REFUSAL_NONE || stream->is_lingering)
        return PULL_FAILED;
    if (bytes->size > 0 || stream->upload_ended)
        return bytes->size > 0 ? PULL_READY : PULL_END;
    if (!stream->upload_waits)
        stream->waiting_since_ms = stream_now_ms(stream);
    stream->upload_waits = true;
    buffer_rest(&stream->received);
    return PULL_WAIT;
}

/* The client's window reopens only as the origin takes the bytes. */
static void upload_consume(body *source, size_t size) {
    http2_stream *stream = CONTAINER_OF(source, http2_stream, upload);
    http2_connection *http2 = stream->http2;
    buffer_consume(&stream->received, size);
    stream->exchange.bytes_received += size;
    if (stream->upload_ended)
        return;
    nghttp2_session_consume_stream(http2->nghttp2, stream->id, size);
    if (!stream->is_wide && http2->wide_count < MOST_WIDE_STREAMS &&
        stream->exchange.bytes_received >= HTTP2_STREAM_WINDOW_BYTES / 2) {
        stream->is_wide = true;
        http2->wide_count++;
        nghttp2_session_set_local_window_size(http2->nghttp2, NGHTTP2_FLAG_NONE, stream->id,
                                              WIDE_WINDOW_BYTES);
    }
    stream_wake_connection(stream);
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

static uint32_t stream_end_data(http2_stream *stream) {
    const http_fields *trailers = stream->exchange.reply->body.trailers;
    stream->phase = STREAM_DONE;
    if (!trailers || trailers->count == 0)
        return NGHTTP2_DATA_FLAG_EOF;
    nghttp2_nv *fields;
    size_t count =
        encode_fields(&stream->exchange.req->arena, 0, trailers, HTTP_LENGTH_UNKNOWN, &fields);
    bool submitted = nghttp2_submit_trailer(stream->http2->nghttp2, stream->id, fields, count) == 0;
    return NGHTTP2_DATA_FLAG_EOF | (submitted ? NGHTTP2_DATA_FLAG_NO_END_STREAM : 0);
}

/* Only says how large the next frame is; http2_stream_write_data takes the bytes from where they
 * lie. */
static ssize_t stream_offer_data(nghttp2_session *nghttp2, int32_t id, uint8_t *unused, size_t room,
                                 uint32_t *flags, nghttp2_data_source *source, void *http2) {
    (void)nghttp2, (void)id, (void)unused, (void)http2;
    http2_stream *stream = source->ptr;
    span bytes;
    switch (body_peek(&stream->exchange.reply->body, &bytes)) {
    case PULL_READY:
        bytes = span_first(bytes, MIN(room, BYTE_STREAM_RECORD_BYTES - HTTP2_FRAME_HEAD_BYTES));
        *flags |= NGHTTP2_DATA_FLAG_NO_COPY;
        if (stream->exchange.bytes_sent + bytes.size == stream->reply_length)
            *flags |= stream_end_data(stream);
        stream->offered = bytes;
        return (ssize_t)bytes.size;
    case PULL_END:
        *flags |= stream_end_data(stream);
        return 0;
    case PULL_WAIT:
        stream->phase = STREAM_AWAITING_DATA;
        return NGHTTP2_ERR_DEFERRED;
    default:
        stream_reset(stream, stream->exchange.req->refusal == REFUSAL_ORIGIN_CANCELLED
                                 ? NGHTTP2_CANCEL
                                 : NGHTTP2_INTERNAL_ERROR);
        return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
    }
}

void http2_stream_write_data(http2_stream *stream, const uint8_t *frame_head) {
    byte_stream *out = &stream->http2->conn->stream;
    buffer_append(byte_stream_output(out), span_make(frame_head, HTTP2_FRAME_HEAD_BYTES));
    byte_stream_write(out, stream->offered);
    exchange_consume(&stream->exchange, stream->offered.size);
    stream->http2->data_sent_ms = stream_now_ms(stream);

    /* Content-Length showed that this was the last frame. Peek once more, so that the reply's
     * source reaches its own end. */
    if (stream->phase == STREAM_DONE)
        body_peek(&stream->exchange.reply->body, &stream->offered);
}

static void stream_send_heads(http2_stream *stream) {
    nghttp2_session *nghttp2 = stream->http2->nghttp2;
    http_head *head;
    while (stream->phase == STREAM_AWAITING_REPLY &&
           exchange_head(&stream->exchange, &head) == PULL_READY) {
        bool is_interim = head->status < 200;
        /* A gRPC client would show the length among the call's metadata. */
        bool hides_length = is_interim || (head->content_length == 0 && grpc_is_message(head));
        nghttp2_nv *fields;
        size_t count =
            encode_fields(&stream->exchange.req->arena, head->status, &head->fields,
                          hides_length ? HTTP_LENGTH_UNKNOWN : head->content_length, &fields);
        int error;
        if (is_interim) {
            error = nghttp2_submit_headers(nghttp2, NGHTTP2_FLAG_NONE, stream->id, NULL, fields,
                                           count, NULL);
        } else {
            const nghttp2_data_provider data = {.source.ptr = stream,
                                                .read_callback = stream_offer_data};
            bool has_data = stream->exchange.sends_body && head->content_length != 0;
            error = nghttp2_submit_response(nghttp2, stream->id, fields, count,
                                            has_data ? &data : NULL);
            stream->phase = has_data ? STREAM_SENDING : STREAM_DONE;
            stream->reply_length = head->content_length;
            stream->waiting_since_ms = stream_now_ms(stream);
        }
        if (error)
            stream_reset(stream, NGHTTP2_INTERNAL_ERROR);
        stream_wake_connection(stream);
    }
}

/* This runs after all that arrived with the head has been read, so a stream that was reset at once
 * never reaches an origin, and a small body already has its length. */
static void stream_start(http2_stream *stream) {
    static const body_methods upload_methods = {upload_peek, upload_consume};
    request *req = stream->exchange.req;
    size_t size = buffer_size(&stream->received);
    bool is_whole = stream->upload_ended && stream->trailers.count == 0;
    if (!is_whole || size > 0) {
        stream->upload = (body){.methods = &upload_methods, .trailers = &stream->trailers};
        req->body = &stream->upload;
    }
    if (is_whole && size > 0)
        req->head.content_length = size;
    exchange_start(&stream->exchange);
}

/* The request has failed after its reply began. A gRPC call whose body grew too large can still be
 * told so: the broken upload cuts its reply short, which then ends with a status. */
static void stream_abort(http2_stream *stream) {
    if (stream->exchange.req->is_long_lived && stream->failure == REFUSAL_BODY_TOO_LARGE)
        stream->is_refused = true;
    else
        stream_reset(stream, NGHTTP2_CANCEL);
}

static void stream_run(loop_task *task) {
    http2_stream *stream = CONTAINER_OF(task, http2_stream, task);
    if (stream->phase == STREAM_READING_HEAD || stream->phase == STREAM_DONE)
        return;
    if (stream->failure != REFUSAL_NONE && stream->exchange.status == 0) {
        exchange_refuse(&stream->exchange, stream->failure, NULL);
        stream->is_refused = true;
    } else if (stream->failure != REFUSAL_NONE && !stream->is_refused) {
        stream_abort(stream);
    } else if (stream->phase == STREAM_HEAD_READ) {
        stream_start(stream);
    }
    if (stream->exchange.status == 0) {
        stream->phase = STREAM_AWAITING_REPLY;
        stream_send_heads(stream);
    } else if (stream->phase == STREAM_AWAITING_DATA) {
        stream->phase = STREAM_SENDING;
        stream->waiting_since_ms = stream_now_ms(stream);
        nghttp2_session_resume_data(stream->http2->nghttp2, stream->id);
        stream_wake_connection(stream);
    }
}

/* The newest streams are last in the list. */
void http2_stream_start_new(http2_connection *http2) {
    list *link = &http2->streams;
    while (link->previous != &http2->streams &&
           CONTAINER_OF(link->previous, http2_stream, link)->phase <= STREAM_HEAD_READ)
        link = link->previous;
    for (; link != &http2->streams; link = link->next) {
        http2_stream *stream = CONTAINER_OF(link, http2_stream, link);
        task_cancel(&stream->task);
        stream_run(&stream->task);
    }
}

http2_stream *http2_stream_open(http2_connection *http2, int32_t id) {
    http2_stream *stream = exchange_create(http2->conn, sizeof *stream);
    stream->http2 = http2;
    stream->id = id;
    stream->exchange.reader = &stream->task;
    stream->exchange.req->head.version = HTTP_2;
    task_init(&stream->task, http2->conn->task.loop, stream_run);
    stream->waiting_since_ms = stream_now_ms(stream);
    list_push_back(&http2->streams, &stream->link);
    return stream;
}

void http2_stream_close(http2_stream *stream) {
    stream->http2->wide_count -= stream->is_wide;
    list_remove(&stream->link);
    buffer_free(&stream->cookies);
    buffer_free(&stream->received);
    task_cancel(&stream->task);
    if (stream->is_lingering)
        timer_stop(&stream->linger);
    exchange_end(&stream->exchange);
}

/* nghttp2 has checked that each appears once, before all other fields. */
static void stream_take_pseudo_field(http2_stream *stream, span name, span value) {
    request *req = stream->exchange.req;
    if (span_equal(name, SPAN(":method"))) {
        req->head.method = arena_copy(&req->arena, value);
    } else if (span_equal(name, SPAN(":authority"))) {
        stream->authority = arena_copy(&req->arena, value);
        http_fields_add(&req->head.fields, &req->arena, HTTP_HOST, stream->authority);
    } else if (span_equal(name, SPAN(":path"))) {
        req->head.target = arena_copy(&req->arena, value);
        if (value.size > request_options(req)->limits.head.target_bytes)
            stream_fail(stream, REFUSAL_TARGET_TOO_LONG);
        else if (!http_is_target(value) || (value.data[0] != '/' && value.data[0] != '*'))
            stream_fail(stream, REFUSAL_BAD_TARGET);
    }
}

/* True if the field is used up. */
static bool stream_take_special_field(http2_stream *stream, http_name id, span value) {
    if (id == HTTP_COOKIE) { /* RFC 9113 §8.2.3 */
        if (buffer_size(&stream->cookies) > 0 && value.size > 0)
            buffer_append(&stream->cookies, SPAN("; "));
        buffer_append(&stream->cookies, value);
    } else if (id == HTTP_CONTENT_LENGTH) {
        if (!span_to_u64(value, &stream->exchange.req->head.content_length))
            stream_fail(stream, REFUSAL_MALFORMED);
    } else if (id == HTTP_HOST && stream->authority.data) { /* RFC 9113 §8.3.1 */
        if (!span_equal_nocase(value, stream->authority))
            stream_fail(stream, REFUSAL_BAD_HOST);
    } else {
        return false;
    }
    return true;
}

void http2_stream_take_field(http2_stream *stream, span name, span value) {
    request *req = stream->exchange.req;
    const http1_limits *limits = &request_options(req)->limits.head;
    bool is_head = stream->phase == STREAM_READING_HEAD;
    http_fields *fields = is_head ? &req->head.fields : &stream->trailers;
    stream->field_bytes += http2_field_bytes(name, value);
    if (stream->field_bytes > limits->head_bytes)
        stream_fail(stream, span_equal(name, SPAN(":path")) ? REFUSAL_TARGET_TOO_LONG
                                                            : REFUSAL_HEAD_TOO_LARGE);
    if (stream->failure != REFUSAL_NONE)
        return;
    if (name.data[0] == ':') {
        stream_take_pseudo_field(stream, name, value);
        return;
    }
    http_name id = http_name_of(name);
    value = span_trim(value);
    if (is_head && stream_take_special_field(stream, id, value))
        return;
    if (fields->count >= limits->field_count)
        stream_fail(stream, REFUSAL_TOO_MANY_FIELDS);
    else
        http_fields_append(fields, &req->arena, http2_copy_field(&req->arena, id, name, value));
}

void http2_stream_end_fields(http2_stream *stream) {
    request *req = stream->exchange.req;
    stream->field_bytes = 0;
    if (stream->phase != STREAM_READING_HEAD)
        return;
    if (buffer_size(&stream->cookies) > 0)
        http_fields_add(&req->head.fields, &req->arena, HTTP_COOKIE,
                        arena_copy(&req->arena, buffer_span(&stream->cookies)));
    buffer_free(&stream->cookies);
    stream->phase = STREAM_HEAD_READ;
    task_defer(&stream->task);
}

void http2_stream_note_refusal(http2_stream *stream, refusal reason, const char *cause) {
    http_head *head;
    if (stream->is_refused)
        return;
    if (stream->exchange.status != 0) {
        reply_close(refusal_reply(stream->exchange.req, reason, cause));
        return;
    }
    exchange_refuse(&stream->exchange, reason, cause);
    exchange_head(&stream->exchange, &head);
}

/* RFC 9113 §8.1. */
static void stream_end_linger(loop_timer *linger) {
    stream_reset(CONTAINER_OF(linger, http2_stream, linger), NGHTTP2_NO_ERROR);
}

/* Some clients read only once they have sent everything, and curl 7.88 reads no more after a whole
 * reply, so both windows open as far as they go. Other streams' windows still bound the memory. */
static void stream_open_windows(const http2_stream *stream) {
    nghttp2_session *nghttp2 = stream->http2->nghttp2;
    nghttp2_session_set_local_window_size(nghttp2, NGHTTP2_FLAG_NONE, stream->id,
                                          NGHTTP2_MAX_WINDOW_SIZE);
    nghttp2_session_set_local_window_size(nghttp2, NGHTTP2_FLAG_NONE, 0, NGHTTP2_MAX_WINDOW_SIZE);
}

void http2_stream_linger(http2_stream *stream) {
    stream->is_lingering = true;
    stream->waiting_since_ms = stream_now_ms(stream);
    timer_init(&stream->linger, stream->task.loop, stream_end_linger);
    timer_set(&stream->linger, LINGER_MS);
    stream_open_windows(stream);
    buffer_free(&stream->received);
    stream_wake_connection(stream);
}

void http2_stream_take_data(http2_stream *stream, span bytes) {
    if (stream->is_lingering)
        return;
    buffer_append(&stream->received, bytes);
    stream->upload_waits &= bytes.size == 0;
    body_wake(&stream->upload);
}

void http2_stream_end_upload(http2_stream *stream) {
    stream->upload_ended = true;
    stream->upload_waits = false;
    body_wake(&stream->upload);
}

bool http2_stream_check_time(http2_stream *stream, uint64_t now_ms) {
    const server_timeouts *timeouts = &request_options(stream->exchange.req)->timeouts;
    if (stream->phase == STREAM_READING_HEAD)
        return now_ms - stream->waiting_since_ms < timeouts->request_head_ms;

    /* A stream that is ready to send may merely be waiting its turn behind others. */
    uint64_t since_ms =
        MAX(stream->waiting_since_ms, stream->exchange.status ? stream->http2->data_sent_ms : 0);
    bool is_like_tunnel = stream->exchange.req->is_long_lived && stream->phase != STREAM_DONE;
    if (now_ms - since_ms < (is_like_tunnel ? timeouts->tunnel_ms : timeouts->client_ms))
        return true;
    if (stream->phase == STREAM_SENDING || stream->phase == STREAM_DONE)
        stream_reset(stream, NGHTTP2_CANCEL);
    else if (stream->upload_waits)
        stream_fail(stream, REFUSAL_SLOW_BODY);
    return true;
}
