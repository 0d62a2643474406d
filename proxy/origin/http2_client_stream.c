#include "proxy/origin/http2_client_stream.h"

#include "base/tls/byte_stream.h"

enum {
    /* A large window keeps a download fast when the round trip is long. Only a few streams at a
     * time get one, which bounds the memory. */
    WIDE_WINDOW_BYTES = 1024 * 1024,
    MOST_WIDE_STREAMS = 8,
    /* The four pseudo-fields, TE and Content-Length. */
    ADDED_FIELDS = 6,
    /* RFC 9113 §6.5.2: what each field counts for, beyond its name and value. */
    FIELD_OVERHEAD_BYTES = 32,
};

static void stream_note_activity(http2_client_stream *stream) {
    stream->active_ms = loop_now_ms(stream->session->task->loop);
}

static bool stream_has_failed(const http2_client_stream *stream) {
    return stream->failure.reason != REFUSAL_NONE;
}

/* ---- Joining and leaving a connection ---- */

void http2_client_stream_join(http2_client_stream *stream, http2_client_session *session) {
    stream->session = session;
    stream->head.content_length = HTTP_LENGTH_UNKNOWN;
    list_push_back(&session->streams, &stream->link);
    session->stream_count++;
    stream_note_activity(stream);
}

static void stream_detach(http2_client_stream *stream) {
    http2_client_session *session = stream->session;
    if (!session)
        return;
    if (stream->id != 0 && session->nghttp2)
        nghttp2_session_set_stream_user_data(session->nghttp2, stream->id, NULL);
    list_remove(&stream->link);
    session->stream_count--;
    session->wide_count -= stream->is_wide;
    stream->session = NULL;
}

/* If the request is still queued, nghttp2 withdraws it instead of sending the reset. */
static void stream_reset(const http2_client_stream *stream, uint32_t error) {
    if (!stream->session)
        return;
    if (stream->id != 0 && !stream->may_be_dropped)
        nghttp2_submit_rst_stream(stream->session->nghttp2, NGHTTP2_FLAG_NONE, stream->id, error);
    task_defer(stream->session->task);
}

static try_progress stream_progress(const http2_client_stream *stream, refusal reason) {
    if (stream->has_final_head || stream->interim_count > 0 || stream->field_bytes > 0)
        return TRY_ANSWERED;
    /* RFC 9113 §8.7: an origin that declines a stream promises that it has done nothing. */
    return stream->was_sent && reason != REFUSAL_ORIGIN_DECLINED ? TRY_SENT : TRY_NOT_SENT;
}

void http2_client_stream_leave(http2_client_stream *stream, refusal reason, const char *cause) {
    stream_detach(stream);
    if (stream->has_ended || stream_has_failed(stream))
        return;
    stream->failure = (try_failure){.reason = reason,
                                    .cause = arena_copy_text(stream->arena, cause),
                                    .progress = stream_progress(stream, reason),
                                    .was_reused = stream->id > 1};
    body_wake(stream->reply_body);
}

void http2_client_stream_abort(http2_client_stream *stream, refusal reason, const char *cause) {
    stream_reset(stream,
                 reason == REFUSAL_ORIGIN_MALFORMED ? NGHTTP2_PROTOCOL_ERROR : NGHTTP2_CANCEL);
    http2_client_stream_leave(stream, reason, cause);
}

void http2_client_stream_await_goaway(http2_client_stream *stream) {
    if (!stream->upload_ended)
        stream_reset(stream, NGHTTP2_CANCEL);
    nghttp2_session_set_stream_user_data(stream->session->nghttp2, stream->id, NULL);
    stream->may_be_dropped = true;
}

void http2_client_stream_close(http2_client_stream *stream) {
    stream_reset(stream, NGHTTP2_CANCEL);
    stream_detach(stream);
    buffer_free(&stream->received);
}

/* ---- The request ---- */

static uint32_t stream_end_upload(http2_client_stream *stream) {
    const http_fields *trailers = stream->upload->trailers;
    stream->upload_ended = true;
    if (!trailers || trailers->count == 0)
        return NGHTTP2_DATA_FLAG_EOF;
    nghttp2_nv *fields = arena_alloc(stream->arena, trailers->count * sizeof *fields);
    size_t count = http2_encode_fields(trailers, 0, fields);
    bool submitted =
        nghttp2_submit_trailer(stream->session->nghttp2, stream->id, fields, count) == 0;
    return NGHTTP2_DATA_FLAG_EOF | (submitted ? NGHTTP2_DATA_FLAG_NO_END_STREAM : 0);
}

/* Fills a DATA frame. It looks past the last byte, so that the end needs no frame of its own. */
static ssize_t stream_read_upload(nghttp2_session *nghttp2, int32_t id, uint8_t *frame, size_t room,
                                  uint32_t *flags, nghttp2_data_source *unused, void *context) {
    (void)unused, (void)context;
    http2_client_stream *stream = nghttp2_session_get_stream_user_data(nghttp2, id);
    if (!stream)
        return NGHTTP2_ERR_DEFERRED; /* its reset is queued */
    room = MIN(room, BYTE_STREAM_RECORD_BYTES - HTTP2_FRAME_HEAD_BYTES);
    size_t size = 0;
    span bytes;
    pull_status status;
    while ((status = body_peek(stream->upload, &bytes)) == PULL_READY && size < room) {
        bytes = span_first(bytes, room - size);
        memcpy(frame + size, bytes.data, bytes.size);
        size += bytes.size;
        body_consume(stream->upload, bytes.size);
    }
    if (status == PULL_FAILED) {
        http2_client_stream_abort(stream, REFUSAL_BODY_BROKEN, NULL);
        return NGHTTP2_ERR_TEMPORAL_CALLBACK_FAILURE;
    }
    stream->upload_waits = status == PULL_WAIT;
    if (status == PULL_END)
        *flags |= stream_end_upload(stream);
    else if (size == 0)
        return NGHTTP2_ERR_DEFERRED;
    stream_note_activity(stream);
    return (ssize_t)size;
}

void http2_client_stream_resume(http2_client_stream *stream) {
    if (!stream->session || !stream->upload_waits)
        return;
    stream->upload_waits = false;
    stream_note_activity(stream);
    nghttp2_session_resume_data(stream->session->nghttp2, stream->id);
    task_defer(stream->session->task);
}

/* nghttp2 copies the values, since the request may be cancelled and freed while it is queued. */
static size_t stream_encode_request(http2_client_stream *stream, bool is_tls, nghttp2_nv *all) {
    const unsigned known = NGHTTP2_NV_FLAG_NO_COPY_NAME;
    http_head *head = &stream->request;
    span authority = http_fields_get(&head->fields, HTTP_HOST);
    http_fields_remove(&head->fields, HTTP_HOST);
    size_t count = 0;
    all[count++] = http2_field(SPAN(":method"), head->method, known);
    all[count++] = http2_field(SPAN(":scheme"), is_tls ? SPAN("https") : SPAN("http"), known);
    all[count++] = http2_field(SPAN(":path"), head->target, known);
    if (authority.size > 0)
        all[count++] = http2_field(SPAN(":authority"), authority, known);
    if (stream->accepts_trailers)
        all[count++] = http2_field(SPAN("te"), SPAN("trailers"), known);
    count += http2_encode_fields(&head->fields, 0, all + count);
    if (head->content_length != HTTP_LENGTH_UNKNOWN)
        all[count++] = http2_field(SPAN("content-length"),
                                   arena_decimal(stream->arena, head->content_length), known);
    return count;
}

/* Many clients share the connection's compression table, so one could test guesses at another's
 * cookie (RFC 7541 §7.1.2). nghttp2 keeps Authorization out of the table by itself. */
static void keep_cookies_out_of_table(nghttp2_nv *fields, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (span_equal(span_make(fields[i].name, fields[i].namelen), SPAN("cookie")))
            fields[i].flags |= NGHTTP2_NV_FLAG_NO_INDEX;
}

static uint64_t field_list_bytes(const nghttp2_nv *fields, size_t count) {
    uint64_t total = 0;
    for (size_t i = 0; i < count; i++)
        total += fields[i].namelen + fields[i].valuelen + FIELD_OVERHEAD_BYTES;
    return total;
}

void http2_client_stream_send(http2_client_stream *stream, bool is_tls) {
    static const nghttp2_data_provider upload = {.read_callback = stream_read_upload};
    enum { USUAL_FIELDS = 32 };
    nghttp2_session *nghttp2 = stream->session->nghttp2;
    size_t most = stream->request.fields.count + ADDED_FIELDS;
    nghttp2_nv usual[USUAL_FIELDS];
    nghttp2_nv *fields =
        most <= USUAL_FIELDS ? usual : arena_alloc(stream->arena, most * sizeof *fields);
    size_t count = stream_encode_request(stream, is_tls, fields);
    keep_cookies_out_of_table(fields, count);

    /* Some origins would close the connection, under every other client's request. */
    if (field_list_bytes(fields, count) >
        nghttp2_session_get_remote_settings(nghttp2, NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE)) {
        http2_client_stream_abort(stream, REFUSAL_ORIGIN_HEAD_LIMIT, NULL);
        return;
    }
    int32_t id = nghttp2_submit_request(nghttp2, NULL, fields, count,
                                        stream->upload ? &upload : NULL, stream);
    if (id < 0) {
        http2_client_stream_abort(stream, REFUSAL_ORIGIN_DECLINED, nghttp2_strerror(id));
        return;
    }
    stream->id = id;
    stream->upload_ended = !stream->upload;
    stream_note_activity(stream);
    task_defer(stream->session->task);
}

/* ---- The reply, as it arrives. nghttp2 has checked its form (RFC 9113 §8.1 to §8.3). ---- */

void http2_client_stream_take_field(http2_client_stream *stream, span name, span value) {
    bool is_trailer = stream->has_final_head;
    http_fields *fields = is_trailer ? &stream->trailers : &stream->head.fields;
    stream->field_bytes += http2_field_bytes(name, value);
    if (stream->field_bytes > stream->limits->head_bytes ||
        fields->count >= stream->limits->field_count) {
        http2_client_stream_abort(stream, REFUSAL_ORIGIN_HEAD_TOO_LARGE,
                                  is_trailer ? "its trailers are too large" : NULL);
        return;
    }
    uint64_t number;
    if (name.data[0] == ':') {
        if (span_to_u64(value, &number) && number >= 100)
            stream->head.status = (unsigned)number;
        else
            http2_client_stream_abort(stream, REFUSAL_ORIGIN_MALFORMED, "an invalid status");
        return;
    }
    http_name id = http_name_of(name);
    if (id == HTTP_CONTENT_LENGTH) {
        if (!is_trailer && span_to_u64(value, &number))
            stream->head.content_length = number;
    } else if (!http_name_is_hop_by_hop(id)) {
        http_fields_append(fields, stream->arena, http2_copy_field(stream->arena, id, name, value));
    }
}

static void stream_queue_interim(http2_client_stream *stream) {
    if (++stream->interim_count > REPLY_MOST_INTERIM_HEADS) {
        http2_client_stream_abort(stream, REFUSAL_ORIGIN_MALFORMED, "too many interim responses");
        return;
    }
    interim_head **last = &stream->interims;
    while (*last)
        last = &(*last)->next;
    *last = ARENA_NEW(stream->arena, interim_head);
    (*last)->head = stream->head;
    stream->head = (http_head){.content_length = HTTP_LENGTH_UNKNOWN};
}

void http2_client_stream_end_fields(http2_client_stream *stream) {
    stream_note_activity(stream);
    stream->field_bytes = 0;
    if (stream->has_final_head)
        stream->reply_body->trailers = &stream->trailers;
    else if (reply_head_is_interim(&stream->head))
        stream_queue_interim(stream);
    else
        stream->has_final_head = true;
    body_wake(stream->reply_body);
}

void http2_client_stream_take_data(http2_client_stream *stream, span bytes) {
    stream_note_activity(stream);
    buffer_append(&stream->received, bytes);
    body_wake(stream->reply_body);
}

void http2_client_stream_end_reply(http2_client_stream *stream) {
    stream->has_ended = true;
    body_wake(stream->reply_body);
}

/* ---- The reply, as it is pulled ---- */

pull_status http2_client_stream_head(http2_client_stream *stream, http_head **head) {
    if (stream->interims) {
        *head = &stream->interims->head;
        stream->interims = stream->interims->next;
        return PULL_READY;
    }
    if (!stream->has_final_head)
        return stream_has_failed(stream) ? PULL_FAILED : PULL_WAIT;
    stream->promised_bytes = stream->head.content_length;
    *head = &stream->head;
    return PULL_READY;
}

pull_status http2_client_stream_peek(http2_client_stream *stream, span *bytes) {
    *bytes = buffer_span(&stream->received);
    /* A receiver takes the last byte of a stated length for the end. Trailers or a reset may still
     * follow, so that byte waits until the stream has ended. */
    if (!stream->has_ended && bytes->size > 0 &&
        stream->consumed_bytes + bytes->size == stream->promised_bytes)
        bytes->size--;
    if (bytes->size > 0)
        return PULL_READY;
    buffer_rest(&stream->received);
    return stream->has_ended ? PULL_END : stream_has_failed(stream) ? PULL_FAILED : PULL_WAIT;
}

void http2_client_stream_consume(http2_client_stream *stream, size_t size) {
    http2_client_session *session = stream->session;
    buffer_consume(&stream->received, size);
    stream->consumed_bytes += size;
    if (!session || stream->has_ended)
        return;
    stream_note_activity(stream);
    nghttp2_session_consume_stream(session->nghttp2, stream->id, size);
    if (!stream->is_wide && session->wide_count < MOST_WIDE_STREAMS &&
        stream->consumed_bytes >= HTTP2_CLIENT_WINDOW_BYTES) {
        stream->is_wide = true;
        session->wide_count++;
        nghttp2_session_set_local_window_size(session->nghttp2, NGHTTP2_FLAG_NONE, stream->id,
                                              WIDE_WINDOW_BYTES);
    }
    if (nghttp2_session_want_write(session->nghttp2))
        task_defer(session->task);
}
