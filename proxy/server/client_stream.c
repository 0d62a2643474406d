#include "proxy/server/client_stream.h"

#include "base/http/http2_library.h"
#include "proxy/message/grpc.h"

enum { MOST_WIDE_STREAMS = 4, RESET_PERIOD_MS = 10000 };

void stream_group_init(stream_group *group, client_connection *conn,
                       const stream_methods *methods) {
    *group = (stream_group){.conn = conn, .methods = methods};
    list_init(&group->streams);
}

bool stream_group_count_reset(stream_group *group) {
    uint64_t now_ms = loop_now_ms(group->conn->task.loop);
    if (now_ms >= group->reset_period_ends_ms) {
        group->reset_period_ends_ms = now_ms + RESET_PERIOD_MS;
        group->resets = 0;
    }
    return ++group->resets <= server_options_now(group->conn->server)->limits.resets;
}

static void stream_fail(client_stream *stream, refusal reason) {
    if (stream->failure == REFUSAL_NONE)
        stream->failure = stream->exchange.req->refusal = reason;
    task_defer(&stream->task);
}

void client_stream_reset(client_stream *stream, stream_error error) {
    stream->phase = STREAM_DONE;
    stream->group->methods->reset(stream, error);
    client_stream_wake_connection(stream);
}

void client_stream_cut_reply(client_stream *stream) {
    bool was_cancelled = stream->exchange.req->refusal == REFUSAL_ORIGIN_CANCELLED;
    client_stream_reset(stream, was_cancelled ? STREAM_CANCELLED : STREAM_BROKEN);
}

static pull_status upload_peek(body *source, span *bytes) {
    client_stream *stream = CONTAINER_OF(source, client_stream, upload);
    *bytes = buffer_span(&stream->received);
    if (exchange_body_is_too_large(&stream->exchange, bytes->size))
        stream_fail(stream, REFUSAL_BODY_TOO_LARGE);
    if (stream->failure != REFUSAL_NONE || stream->drops_upload)
        return PULL_FAILED;
    if (bytes->size > 0 || stream->upload_ended)
        return bytes->size > 0 ? PULL_READY : PULL_END;
    if (!stream->upload_waits)
        stream->waiting_since_ms = client_stream_now_ms(stream);
    stream->upload_waits = true;
    buffer_rest(&stream->received);
    return PULL_WAIT;
}

/* The client's window reopens only as the origin takes the bytes. */
static void upload_consume(body *source, size_t size) {
    client_stream *stream = CONTAINER_OF(source, client_stream, upload);
    stream_group *group = stream->group;
    buffer_consume(&stream->received, size);
    stream->exchange.bytes_received += size;
    if (stream->upload_ended)
        return;
    bool widens = !stream->is_wide && group->wide_count < MOST_WIDE_STREAMS &&
                  stream->exchange.bytes_received >= STREAM_WINDOW_BYTES / 2;
    stream->is_wide |= widens;
    group->wide_count += widens;
    group->methods->open_window(stream, size, widens);
    client_stream_wake_connection(stream);
}

static void stream_send_heads(client_stream *stream) {
    http_head *head;
    while (stream->phase == STREAM_AWAITING_REPLY &&
           exchange_head(&stream->exchange, &head) == PULL_READY) {
        bool is_interim = head->status < 200;
        bool has_data = !is_interim && stream->exchange.sends_body && head->content_length != 0;
        /* A gRPC client would show the length among the call's metadata. */
        bool hides_length = is_interim || (head->content_length == 0 && grpc_is_message(head));
        if (!is_interim) {
            stream->phase = has_data ? STREAM_SENDING : STREAM_DONE;
            stream->reply_length = head->content_length;
            stream->waiting_since_ms = client_stream_now_ms(stream);
        }
        if (!stream->group->methods->send_head(
                stream, head, hides_length ? HTTP_LENGTH_UNKNOWN : head->content_length, has_data))
            client_stream_reset(stream, STREAM_BROKEN);
        client_stream_wake_connection(stream);
    }
}

/* This runs after all that arrived with the head has been read, so a stream that was reset at once
 * never reaches an origin, and a small body already has its length. */
static void stream_start(client_stream *stream) {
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
static void stream_abort(client_stream *stream) {
    if (stream->exchange.req->is_long_lived && stream->failure == REFUSAL_BODY_TOO_LARGE)
        stream->is_refused = true;
    else
        client_stream_reset(stream, STREAM_CANCELLED);
}

static void stream_run(loop_task *task) {
    client_stream *stream = CONTAINER_OF(task, client_stream, task);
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
        stream->waiting_since_ms = client_stream_now_ms(stream);
        stream->group->methods->resume(stream);
        client_stream_wake_connection(stream);
    }
}

/* The newest streams are last in the list. */
void stream_group_start_new(stream_group *group) {
    list *link = &group->streams;
    while (link->previous != &group->streams &&
           CONTAINER_OF(link->previous, client_stream, link)->phase <= STREAM_HEAD_READ)
        link = link->previous;
    for (; link != &group->streams; link = link->next) {
        client_stream *stream = CONTAINER_OF(link, client_stream, link);
        task_cancel(&stream->task);
        stream_run(&stream->task);
    }
}

void *client_stream_open(stream_group *group, http_version version, size_t size) {
    client_stream *stream = exchange_create(group->conn, size);
    stream->group = group;
    stream->exchange.reader = &stream->task;
    stream->exchange.req->head.version = version;
    task_init(&stream->task, group->conn->task.loop, stream_run);
    stream->waiting_since_ms = client_stream_now_ms(stream);
    list_push_back(&group->streams, &stream->link);
    return stream;
}

void client_stream_close(client_stream *stream) {
    stream->group->wide_count -= stream->is_wide;
    list_remove(&stream->link);
    buffer_free(&stream->cookies);
    buffer_free(&stream->received);
    task_cancel(&stream->task);
    exchange_end(&stream->exchange);
}

static void stream_take_pseudo_field(client_stream *stream, span name, span value) {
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
static bool stream_take_special_field(client_stream *stream, http_name id, span value) {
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

void client_stream_take_field(client_stream *stream, span name, span value) {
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

void client_stream_end_fields(client_stream *stream) {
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

void client_stream_note_refusal(client_stream *stream, refusal reason, const char *cause) {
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

void client_stream_take_data(client_stream *stream, span bytes) {
    if (stream->drops_upload)
        return;
    buffer_append(&stream->received, bytes);
    stream->upload_waits &= bytes.size == 0;
    body_wake(&stream->upload);
}

void client_stream_end_upload(client_stream *stream) {
    stream->upload_ended = true;
    stream->upload_waits = false;
    body_wake(&stream->upload);
}

void client_stream_drop_upload(client_stream *stream) {
    stream->drops_upload = true;
    stream->waiting_since_ms = client_stream_now_ms(stream);
    buffer_free(&stream->received);
}

bool client_stream_check_time(client_stream *stream, uint64_t now_ms) {
    const server_timeouts *timeouts = &request_options(stream->exchange.req)->timeouts;
    if (stream->phase == STREAM_READING_HEAD)
        return now_ms - stream->waiting_since_ms < timeouts->request_head_ms;

    /* A stream that is ready to send may merely be waiting its turn behind others. */
    uint64_t since_ms =
        MAX(stream->waiting_since_ms, stream->exchange.status ? stream->group->data_sent_ms : 0);
    bool is_like_tunnel = stream->exchange.req->is_long_lived && stream->phase != STREAM_DONE;
    if (now_ms - since_ms < (is_like_tunnel ? timeouts->tunnel_ms : timeouts->client_ms))
        return true;
    if (stream->phase == STREAM_SENDING || stream->phase == STREAM_DONE)
        client_stream_reset(stream, STREAM_CANCELLED);
    else if (stream->upload_waits)
        stream_fail(stream, REFUSAL_SLOW_BODY);
    return true;
}
