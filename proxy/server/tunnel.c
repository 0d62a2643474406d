#include "proxy/server/tunnel.h"

#include "proxy/tls/server.h"

typedef struct tunnel {
    client_exchange *exchange;
    body upload;
    bool upload_waits, upload_ended, download_ended, is_shut;
} tunnel;

static pull_status upload_peek(body *source, span *bytes) {
    tunnel *self = CONTAINER_OF(source, tunnel, upload);
    client_connection *conn = self->exchange->conn;
    byte_stream *stream = &conn->stream;
    io_status status = buffer_size(byte_stream_input(stream)) > 0
                           ? IO_OK
                           : byte_stream_fill(stream, BYTE_STREAM_SLICE_BYTES);
    *bytes = buffer_span(byte_stream_input(stream));
    self->upload_waits = status == IO_WAIT;
    if (status == IO_WAIT)
        return PULL_WAIT;
    if (status == IO_OK) {
        client_set_stall_timeout(conn, request_options(self->exchange->req)->timeouts.tunnel_ms);
        return PULL_READY;
    }
    /* Few clients send close_notify, and their own protocol knows where its messages end. */
    self->upload_ended = status == IO_END || byte_stream_was_cut(stream);
    if (!self->upload_ended)
        client_end(conn, ENDING_DROP);
    task_defer(&conn->task);
    return self->upload_ended ? PULL_END : PULL_FAILED;
}

static void upload_consume(body *source, size_t size) {
    client_exchange *exchange = CONTAINER_OF(source, tunnel, upload)->exchange;
    buffer_consume(byte_stream_input(&exchange->conn->stream), size);
    exchange->bytes_received += size;
}

/* PULL_READY means that the stream is full. */
static pull_status tunnel_download(tunnel *self, byte_stream *stream) {
    while (!byte_stream_is_full(stream)) {
        span bytes;
        pull_status status = body_peek(&self->exchange->reply->body, &bytes);
        if (status == PULL_END && !self->download_ended) {
            self->download_ended = true;
            byte_stream_finish(stream);
        }
        if (status != PULL_READY)
            return status;
        byte_stream_write(stream, bytes);
        exchange_consume(self->exchange, bytes.size);
    }
    return PULL_READY;
}

/* False while the origin has yet to accept, or if it has not. */
static bool tunnel_is_open(tunnel *self, client_connection *conn) {
    http_head *head;
    if (self->exchange->status == 0 && exchange_head(self->exchange, &head) == PULL_READY &&
        head->status != 101)
        client_end(conn, ENDING_RESET);
    return self->exchange->status == 101;
}

static void tunnel_serve(client_connection *conn) {
    tunnel *self = conn->state;
    byte_stream *stream = &conn->stream;
    if (stream->tls && tls_connection_is_revoked(stream->tls)) {
        client_end(conn, ENDING_RESET);
        return;
    }
    pull_status pulled = tunnel_is_open(self, conn) ? tunnel_download(self, stream) : PULL_WAIT;
    io_status sent = byte_stream_flush(stream);
    bool is_gone = stream->sock.watch.broken && !self->is_shut && self->upload_ended;
    bool is_over = sent == IO_OK && pulled == PULL_END && self->upload_ended;
    if (sent == IO_FAILED || is_gone || is_over) {
        client_end(conn, ENDING_DROP);
    } else if (pulled == PULL_FAILED) {
        client_end(conn, ENDING_RESET);
    } else if (sent == IO_OK && self->download_ended && !self->is_shut) {
        self->is_shut = true;
        buffered_socket_shutdown(&stream->sock);
    } else if (sent == IO_OK && pulled == PULL_READY) {
        task_defer(&conn->task);
    }
    if (self->upload_waits && stream->sock.watch.readable) {
        self->upload_waits = false;
        body_wake(&self->upload);
    }
    client_set_stall_timeout(conn, request_options(self->exchange->req)->timeouts.tunnel_ms);
}

static void tunnel_expire(client_connection *conn) {
    client_end(conn, byte_stream_queued(&conn->stream) > 0 ? ENDING_DROP : ENDING_LINGER);
}

static void tunnel_release(client_connection *conn) {
    exchange_end(((tunnel *)conn->state)->exchange);
}

void tunnel_adopt(client_exchange *upgraded) {
    static const client_protocol protocol = {tunnel_serve, tunnel_expire, tunnel_release};
    static const body_methods upload_methods = {upload_peek, upload_consume};
    tunnel *self = ARENA_NEW(&upgraded->req->arena, tunnel);
    self->exchange = upgraded;
    self->upload.methods = &upload_methods;
    upgraded->req->body = &self->upload;
    upgraded->conn->protocol = &protocol;
    upgraded->conn->state = self;
    task_defer(&upgraded->conn->task);
}

void tunnel_open(client_connection *conn) {
    client_exchange *exchange = exchange_create(conn, sizeof *exchange);
    exchange->reader = &conn->task;
    exchange->req->is_tcp = true;
    exchange_start(exchange);
    tunnel_adopt(exchange);
}
