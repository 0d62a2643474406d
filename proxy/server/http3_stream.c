#include "proxy/server/http3_stream.h"

#include "base/core/block_cache.h"
#include "base/core/memory.h"

typedef struct http3_request {
    client_stream common;
    http3_stream *stream;
} http3_request;

/* A copy of some of the body, whose source keeps no bytes that have been consumed. */
typedef struct reply_piece {
    list link;
    size_t block_size, unacknowledged;
    uint8_t bytes[];
} reply_piece;

enum { PIECE_MOST_BYTES = 16 * KIB - sizeof(reply_piece) };

static http3_stream *stream_of(client_stream *common) {
    return CONTAINER_OF(common, http3_request, common)->stream;
}

static void settle_later(http3_stream *stream) {
    stream->request->phase = STREAM_DONE;
    if (!list_is_linked(&stream->unsettled_link))
        list_push_back(&stream->http3->unsettled, &stream->unsettled_link);
}

static nghttp3_nv encode_field(span name, span value) {
    return (nghttp3_nv){(uint8_t *)name.data, (uint8_t *)value.data, name.size, value.size,
                        NGHTTP3_NV_FLAG_NONE};
}

/* `status` is 0 for trailers. nghttp3 copies the fields, and puts their names in lower case. */
static size_t encode_fields(memory_arena *arena, unsigned status, const http_fields *fields,
                            uint64_t length, nghttp3_nv **encoded) {
    nghttp3_nv *all = *encoded = arena_alloc(arena, (fields->count + 2) * sizeof *all);
    size_t count = 0;
    if (status != 0)
        all[count++] = encode_field(SPAN(":status"), arena_decimal(arena, status));
    for (size_t i = 0; i < fields->count; i++)
        if (!http_name_is_hop_by_hop(fields->items[i].id))
            all[count++] = encode_field(fields->items[i].name, fields->items[i].value);
    if (length != HTTP_LENGTH_UNKNOWN)
        all[count++] = encode_field(SPAN("content-length"), arena_decimal(arena, length));
    return count;
}

static uint32_t end_data(http3_stream *stream) {
    client_exchange *exchange = &stream->request->exchange;
    const http_fields *trailers = exchange->reply->body.trailers;
    settle_later(stream);
    if (!trailers || trailers->count == 0)
        return NGHTTP3_DATA_FLAG_EOF;
    nghttp3_nv *fields;
    size_t count = encode_fields(&exchange->req->arena, 0, trailers, HTTP_LENGTH_UNKNOWN, &fields);
    bool submitted =
        nghttp3_conn_submit_trailers(stream->http3->nghttp3, stream->id, fields, count) == 0;
    return NGHTTP3_DATA_FLAG_EOF | (submitted ? NGHTTP3_DATA_FLAG_NO_END_STREAM : 0);
}

static nghttp3_vec keep_piece(http3_stream *stream, span bytes) {
    size_t block_size = sizeof(reply_piece) + bytes.size;
    reply_piece *piece = block_cache_take(&block_size);
    *piece = (reply_piece){.block_size = block_size, .unacknowledged = bytes.size};
    list_push_back(&stream->pieces, &piece->link);
    stream->http3->unacknowledged_bytes += block_size;
    return (nghttp3_vec){memcpy(piece->bytes, bytes.data, bytes.size), bytes.size};
}

static void free_piece(http3_stream *stream, reply_piece *piece) {
    stream->http3->unacknowledged_bytes -= piece->block_size;
    list_remove(&piece->link);
    block_cache_give(piece, piece->block_size);
}

static nghttp3_vec take_data(http3_stream *stream, span bytes, uint32_t *flags) {
    client_stream *common = stream->request;
    nghttp3_vec kept = keep_piece(stream, span_first(bytes, PIECE_MOST_BYTES));
    exchange_consume(&common->exchange, kept.len);
    common->group->data_sent_ms = client_stream_now_ms(common);
    if (common->exchange.bytes_sent == common->reply_length) {
        /* Peek once more, so that the reply's source reaches its own end. */
        body_peek(&common->exchange.reply->body, &bytes);
        *flags |= end_data(stream);
    }
    return kept;
}

static nghttp3_ssize pause_data(const http3_stream *stream) {
    stream->http3->has_paused_stream = true;
    return NGHTTP3_ERR_WOULDBLOCK;
}

static nghttp3_ssize offer_data(nghttp3_conn *nghttp3, int64_t id, nghttp3_vec *pieces, size_t room,
                                uint32_t *flags, void *http3, void *context) {
    (void)nghttp3, (void)id, (void)room, (void)http3;
    http3_stream *stream = context;
    client_stream *common = stream->request;
    stream->waits_for_acks = !list_is_empty(&stream->pieces) &&
                             stream->http3->unacknowledged_bytes >= HTTP3_UNACKNOWLEDGED_BYTES;
    if (!common || common->phase == STREAM_DONE || stream->waits_for_acks)
        return pause_data(stream);
    span bytes;
    switch (body_peek(&common->exchange.reply->body, &bytes)) {
    case PULL_READY:
        pieces[0] = take_data(stream, bytes, flags);
        return 1;
    case PULL_END:
        *flags |= end_data(stream);
        return 0;
    case PULL_WAIT:
        common->phase = STREAM_AWAITING_DATA;
        return pause_data(stream);
    default:
        client_stream_cut_reply(common);
        return pause_data(stream);
    }
}

void http3_stream_acknowledge(http3_stream *stream, uint64_t size) {
    LIST_EACH (link, &stream->pieces) {
        reply_piece *piece = CONTAINER_OF(link, reply_piece, link);
        size_t part = (size_t)MIN(size, piece->unacknowledged);
        size -= part;
        piece->unacknowledged -= part;
        if (piece->unacknowledged > 0)
            break;
        free_piece(stream, piece);
    }
    if (stream->waits_for_acks) {
        stream->waits_for_acks = false;
        nghttp3_conn_resume_stream(stream->http3->nghttp3, stream->id);
    }
}

static bool send_head(client_stream *common, const http_head *head, uint64_t length,
                      bool has_data) {
    static const nghttp3_data_reader data = {offer_data};
    http3_stream *stream = stream_of(common);
    nghttp3_conn *nghttp3 = stream->http3->nghttp3;
    nghttp3_nv *fields;
    size_t count =
        encode_fields(&common->exchange.req->arena, head->status, &head->fields, length, &fields);
    if (head->status < 200)
        return nghttp3_conn_submit_info(nghttp3, stream->id, fields, count) == 0;
    if (!has_data)
        settle_later(stream);
    return nghttp3_conn_submit_response(nghttp3, stream->id, fields, count,
                                        has_data ? &data : NULL) == 0;
}

static void resume(client_stream *common) {
    const http3_stream *stream = stream_of(common);
    nghttp3_conn_resume_stream(stream->http3->nghttp3, stream->id);
}

static void open_window(client_stream *common, size_t size, bool widens) {
    const http3_stream *stream = stream_of(common);
    ngtcp2_conn_extend_max_stream_offset(
        stream->http3->transport.conn, stream->id,
        size + (widens ? STREAM_WIDE_WINDOW_BYTES - STREAM_WINDOW_BYTES : 0));
}

static void reset(client_stream *common, stream_error error) {
    http3_stream *stream = stream_of(common);
    stream->reset_error =
        error == STREAM_CANCELLED ? NGHTTP3_H3_REQUEST_CANCELLED : NGHTTP3_H3_INTERNAL_ERROR;
    settle_later(stream);
}

const stream_methods http3_stream_methods = {send_head, resume, open_window, reset};

http3_stream *http3_stream_open(http3_connection *http3, int64_t id) {
    http3_stream *stream = NEW(http3_stream);
    http3_request *opened = client_stream_open(&http3->group, HTTP_3, sizeof *opened);
    opened->stream = stream;
    *stream = (http3_stream){.request = &opened->common, .http3 = http3, .id = id};
    list_init(&stream->pieces);
    list_push_back(&http3->streams, &stream->link);
    return stream;
}

static void count_reset(http3_connection *http3) {
    http3->has_too_many_resets |= !stream_group_count_reset(&http3->group);
}

static void end_request(http3_stream *stream) {
    if (client_stream_is_abandoned(stream->request))
        count_reset(stream->http3);
    client_stream_close(stream->request);
    stream->request = NULL;
    list_remove(&stream->unsettled_link);
}

void http3_stream_close(http3_stream *stream) {
    if (stream->request)
        end_request(stream);
    LIST_EACH (link, &stream->pieces)
        free_piece(stream, CONTAINER_OF(link, reply_piece, link));
    list_remove(&stream->link);
    free(stream);
}

/* A head does not say whether a body follows, and some clients send the stream's end in a packet of
 * its own. A request that seldom has a body waits for what comes next, since with a body of unknown
 * length it could be neither cached nor retried. */
void http3_stream_end_head(http3_stream *stream, bool is_all) {
    client_stream *common = stream->request;
    if (!common)
        return;
    const http_head *head = &common->exchange.req->head;
    stream->holds_head = true;
    if (is_all || common->failure != REFUSAL_NONE || !http_method_is_safe(head->method) ||
        (head->content_length != HTTP_LENGTH_UNKNOWN && head->content_length > 0))
        http3_stream_continue(stream);
}

client_stream *http3_stream_continue(http3_stream *stream) {
    if (stream->request && stream->holds_head)
        client_stream_end_fields(stream->request);
    stream->holds_head = false;
    return stream->request;
}

void http3_stream_abandon(http3_stream *stream, uint64_t error, refusal reason) {
    client_stream *common = stream->request;
    if (!common || common->phase == STREAM_DONE)
        return;
    if (reason != REFUSAL_NONE)
        client_stream_note_refusal(common, reason, NULL);
    if (error != NGHTTP3_H3_REQUEST_REJECTED)
        count_reset(stream->http3);
    stream->reset_error = error;
    settle_later(stream);
}

/* A whole reply asks the client to stop its upload, with no error (RFC 9114 §4.1). */
static void settle(http3_stream *stream) {
    http3_connection *http3 = stream->http3;
    int64_t id = stream->id;
    uint64_t error = stream->reset_error;
    bool is_uploading = !stream->request->upload_ended;
    end_request(stream);
    if (is_uploading && nghttp3_conn_shutdown_stream_read(http3->nghttp3, id) != 0)
        quic_transport_close(&http3->transport, NGHTTP3_H3_EXCESSIVE_LOAD);
    if (error != 0) {
        nghttp3_conn_shutdown_stream_write(http3->nghttp3, id);
        ngtcp2_conn_shutdown_stream(http3->transport.conn, 0, id, error);
    } else if (is_uploading) {
        ngtcp2_conn_shutdown_stream_read(http3->transport.conn, 0, id, NGHTTP3_H3_NO_ERROR);
    }
    if (error != 0 || is_uploading)
        task_defer(&http3->group.conn->task);
}

void http3_streams_settle(http3_connection *http3) {
    for (list *link; (link = list_pop_front(&http3->unsettled));)
        settle(CONTAINER_OF(link, http3_stream, unsettled_link));
}

void http3_streams_check_time(http3_connection *http3, uint64_t now_ms) {
    LIST_EACH (link, &http3->group.streams) {
        client_stream *common = CONTAINER_OF(link, client_stream, link);
        if (!client_stream_check_time(common, now_ms))
            http3_stream_abandon(stream_of(common), NGHTTP3_H3_REQUEST_INCOMPLETE,
                                 REFUSAL_SLOW_HEAD);
    }
}
