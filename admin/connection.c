#include "admin/connection.h"

#include "base/core/clock.h"
#include "base/core/memory.h"
#include "base/core/secret_buffer.h"
#include "base/http/http1_reader.h"
#include "base/http/http1_writer.h"
#include "base/http/http_date.h"
#include "base/http/url.h"
#include "base/runtime/node_options.h"
#include "base/telemetry/log.h"
#include "base/tls/byte_stream.h"

#include <unistd.h>

enum {
    CONNECTION_LIMIT = 512,
    READ_BYTES = 16 * 1024,
    IDLE_WAIT_MS = 75 * 1000, /* longer than the usual scrape intervals */
    TRANSFER_WAIT_MS = 10 * 1000,
    DRAINING_IDLE_WAIT_MS = 500, /* a call may be on its way */
    HANDLER_WAIT_MS = UPGRADE_TIMEOUT_MAX_MS + 60 * 1000,
    LINGER_WAIT_MS = 5 * 1000,
    TLS_HANDSHAKE_RECORD = 22, /* RFC 8446 §5.1 */
};

static const http1_limits limits = {
    .head_bytes = 32 * KIB, .field_count = 100, .target_bytes = 8 * KIB};

typedef enum connection_state {
    HANDSHAKING,
    IDLE,
    READING_HEAD,
    READING_BODY,
    HANDLING, /* a handler owns the request */
    WRITING,
    LINGERING, /* closing on unread bytes would reset the connection and lose the reply */
} connection_state;

typedef enum progress { PROGRESS_MORE, PROGRESS_WAIT, PROGRESS_CLOSE } progress;

struct admin_connection {
    admin_connections *all;
    list link;
    byte_stream stream;
    address peer;
    loop_task task;
    loop_timer deadline;
    connection_state state;
    http1_reader reader;
    admin_request *req; /* from its first byte until it is answered */
    buffer body;
    bool keep_alive;
    bool is_retired; /* it ends with the present request */
    admin_caller caller;
};

static void connection_enter(admin_connection *client, connection_state state, uint64_t wait_ms) {
    client->state = state;
    timer_set(&client->deadline, wait_ms);
}

static void connection_close(admin_connection *client) {
    if (client->state == HANDLING)
        client->req->connection = NULL;
    else if (client->req)
        arena_free_secret(&client->req->arena);
    list_remove(&client->link);
    client->all->count--;
    task_cancel(&client->task);
    timer_stop(&client->deadline);
    buffer_free_secret(&client->stream.plain_in);
    byte_stream_close(&client->stream);
    buffer_free_secret(&client->body);
    free(client);
}

/* Queues the reply to the connection's request, and forgets that request. */
static void connection_send_reply(admin_connection *client, unsigned status, span body) {
    admin_request *req = client->req;
    buffer *out = byte_stream_output(&client->stream);
    http1_write_response(out, &(http_head){.status = status, .fields = req->reply_fields});
    http1_write_field(out, SPAN("Date"),
                      http_date_format(&req->arena, (int64_t)(clock_wall_ms() / 1000)));
    http1_write_field(out, SPAN("Cache-Control"), SPAN("no-store"));
    http1_write_field(out, SPAN("X-Content-Type-Options"), SPAN("nosniff"));
    client->keep_alive &= !client->is_retired && !client->all->is_draining;
    if (!client->keep_alive)
        http1_write_field(out, SPAN("Connection"), SPAN("close"));
    if (http_status_allows_body(status)) {
        http1_end_head(out, body.size);
        if (!span_equal(req->head.method, SPAN("HEAD")))
            buffer_append(out, body);
    } else {
        http1_end_head_unframed(out);
    }
    if (!client->keep_alive)
        byte_stream_finish(&client->stream);
    client->req = NULL;
    connection_enter(client, WRITING, TRANSFER_WAIT_MS);
    task_defer(&client->task);
}

static progress connection_fill(admin_connection *client) {
    io_status status = byte_stream_fill(&client->stream, READ_BYTES);
    if (status == IO_OK)
        task_defer(&client->task); /* one read a turn, so that no client holds the loop */
    return status == IO_OK || status == IO_WAIT ? PROGRESS_WAIT : PROGRESS_CLOSE;
}

static progress refuse_unreadable(admin_connection *client, http1_status refusal) {
    unsigned status = 400;
    if (refusal == HTTP1_HEAD_TOO_LARGE || refusal == HTTP1_TOO_MANY_FIELDS)
        status = 431;
    else if (refusal == HTTP1_TARGET_TOO_LONG)
        status = 414;
    admin_reply_error(client->req, status, "this is not a valid HTTP/1 request: %s",
                      client->reader.problem);
    return PROGRESS_MORE;
}

static progress refuse_large_body(admin_connection *client) {
    admin_reply_error(client->req, 413, "the body is larger than %d bytes", ADMIN_BODY_LIMIT);
    return PROGRESS_MORE;
}

static progress linger(admin_connection *client) {
    buffered_socket_shutdown(&client->stream.sock);
    connection_enter(client, LINGERING, LINGER_WAIT_MS);
    task_defer(&client->task);
    return PROGRESS_WAIT;
}

static progress read_socket(admin_connection *client) {
    io_status status = buffered_socket_fill(&client->stream.sock, READ_BYTES);
    if (status == IO_OK)
        task_defer(&client->task);
    return status == IO_OK || status == IO_WAIT ? PROGRESS_WAIT : PROGRESS_CLOSE;
}

/* A client that speaks plain HTTP is read, so that it can be told what is wrong. */
static progress choose_protocol(admin_connection *client) {
    span first = buffer_span(&client->stream.sock.in);
    if (first.size == 0)
        return read_socket(client);
    if (first.data[0] == TLS_HANDSHAKE_RECORD) {
        client->stream.tls = admin_tls_accept(client->all->tls, &client->stream.sock);
    } else {
        client->caller = CALLER_WITHOUT_TLS;
        client->state = IDLE;
    }
    return PROGRESS_MORE;
}

static progress shake_hands(admin_connection *client) {
    tls_connection *tls = client->stream.tls;
    if (!tls)
        return choose_protocol(client);
    io_status status = tls_connection_handshake(tls);
    if (status == IO_WAIT)
        return PROGRESS_WAIT;
    if (status != IO_OK) {
        log_limited(LOG_WARNING, "admin: TLS with %s failed: %s",
                    address_format_host(&client->peer).text, tls_connection_error(tls));
        return linger(client);
    }
    if (admin_tls_has_client_certificate(tls))
        client->caller = CALLER_CERTIFIED;
    client->state = IDLE;
    return byte_stream_flush(&client->stream) == IO_FAILED ? PROGRESS_CLOSE : PROGRESS_MORE;
}

static progress await_request(admin_connection *client) {
    if (buffer_size(byte_stream_input(&client->stream)) == 0) {
        buffer_free_secret(byte_stream_input(&client->stream));
        return connection_fill(client);
    }
    memory_arena arena = {0};
    admin_request *req = ARENA_NEW(&arena, admin_request);
    req->arena = arena;
    req->caller = client->caller;
    req->connection = client;
    req->send_reply = connection_send_reply;
    client->req = req;
    client->keep_alive = false;
    http1_reader_start_request(&client->reader, &limits, &req->arena);
    list_remove(&client->link);
    list_push_back(&client->all->open, &client->link);
    connection_enter(client, READING_HEAD, TRANSFER_WAIT_MS);
    return PROGRESS_MORE;
}

static void request_split_target(admin_request *req) {
    url absolute; /* RFC 9112 §3.2.2 */
    span target = req->head.target;
    req->query = url_split(target, &absolute) ? absolute.target : target;
    req->path = span_cut(&req->query, '?');
    if (req->path.size == 0)
        req->path = SPAN("/");
}

/* A refusal that leaves a body unread must close the connection. */
static void connection_settle_keep_alive(admin_connection *client) {
    client->keep_alive = client->reader.keep_alive && client->req->head.version == HTTP_1_1 &&
                         http1_body_is_done(&client->reader);
}

static progress read_head(admin_connection *client) {
    admin_request *req = client->req;
    http_head *head = &req->head;
    http1_status status =
        http1_read_head(&client->reader, byte_stream_input(&client->stream), head);
    if (status == HTTP1_MORE)
        return connection_fill(client);
    if (status != HTTP1_OK)
        return refuse_unreadable(client, status);

    request_split_target(req);
    connection_settle_keep_alive(client);
    if (!client->all->admit(client->all, req))
        return PROGRESS_MORE;
    if (head->content_length != HTTP_LENGTH_UNKNOWN && head->content_length > ADMIN_BODY_LIMIT)
        return refuse_large_body(client);
    if (head->version == HTTP_1_1 && !http1_body_is_done(&client->reader) &&
        http_fields_have_token(&head->fields, HTTP_EXPECT, SPAN("100-continue")))
        buffer_append(byte_stream_output(&client->stream), SPAN("HTTP/1.1 100 Continue\r\n\r\n"));
    client->state = READING_BODY;
    return PROGRESS_MORE;
}

static progress hand_over_request(admin_connection *client) {
    admin_request *req = client->req;
    req->body = arena_copy(&req->arena, buffer_span(&client->body));
    buffer_free_secret(&client->body);
    connection_settle_keep_alive(client);
    connection_enter(client, HANDLING, HANDLER_WAIT_MS);
    client->all->serve(client->all, req);
    return PROGRESS_MORE;
}

static progress read_body(admin_connection *client) {
    span bytes;
    http1_status status =
        http1_read_body(&client->reader, byte_stream_input(&client->stream), &bytes);
    if (status == HTTP1_END)
        return hand_over_request(client);
    if (status == HTTP1_MORE)
        return byte_stream_flush(&client->stream) == IO_FAILED ? PROGRESS_CLOSE
                                                               : connection_fill(client);
    if (status != HTTP1_OK)
        return refuse_unreadable(client, status);
    if (buffer_size(&client->body) + bytes.size > ADMIN_BODY_LIMIT)
        return refuse_large_body(client);
    buffer_append_secret(&client->body, bytes);
    http1_consume_body(&client->reader, byte_stream_input(&client->stream), bytes.size);
    return PROGRESS_MORE;
}

static progress write_reply(admin_connection *client) {
    io_status status = byte_stream_flush(&client->stream);
    if (status != IO_OK)
        return status == IO_WAIT ? PROGRESS_WAIT : PROGRESS_CLOSE;
    if (!client->keep_alive || client->is_retired)
        return linger(client);
    connection_enter(client, IDLE, client->all->is_draining ? DRAINING_IDLE_WAIT_MS : IDLE_WAIT_MS);
    task_defer(&client->task); /* a pipelined request waits its turn */
    return PROGRESS_WAIT;
}

static progress connection_step(admin_connection *client) {
    switch (client->state) {
    case HANDSHAKING:
        return shake_hands(client);
    case IDLE:
        return await_request(client);
    case READING_HEAD:
        return read_head(client);
    case READING_BODY:
        return read_body(client);
    case HANDLING: /* a client that only half-closed still waits for its reply */
        return client->stream.sock.watch.broken ? PROGRESS_CLOSE : PROGRESS_WAIT;
    case WRITING:
        return write_reply(client);
    case LINGERING:
        buffer_free_secret(&client->stream.sock.in);
        return read_socket(client);
    }
    return PROGRESS_CLOSE;
}

static void connection_run(loop_task *task) {
    admin_connection *client = CONTAINER_OF(task, admin_connection, task);
    progress result;
    do
        result = connection_step(client);
    while (result == PROGRESS_MORE);
    if (result == PROGRESS_CLOSE)
        connection_close(client);
}

static void connection_expire(loop_timer *deadline) {
    admin_connection *client = CONTAINER_OF(deadline, admin_connection, deadline);
    if (client->state == READING_HEAD || client->state == READING_BODY)
        admin_reply_error(client->req, 408, "the request took more than %d s to arrive",
                          TRANSFER_WAIT_MS / 1000);
    else
        connection_close(client);
}

static bool connections_make_room(admin_connections *all) {
    LIST_EACH (link, &all->open) {
        admin_connection *client = CONTAINER_OF(link, admin_connection, link);
        if (client->state != HANDLING) {
            connection_close(client);
            return true;
        }
    }
    return false;
}

void admin_connections_add(admin_connections *all, int fd, admin_caller caller,
                           const address *peer) {
    if (all->count == CONNECTION_LIMIT && !connections_make_room(all)) {
        log_limited(LOG_WARNING, "admin: %d calls are under way; refusing more", CONNECTION_LIMIT);
        close(fd);
        return;
    }
    admin_connection *client = NEW(admin_connection);
    task_init(&client->task, all->loop, connection_run);
    if (!byte_stream_open(&client->stream, fd, &client->task)) {
        free(client);
        return;
    }
    client->stream.sock.has_secrets = true; /* the token, and applications' state */
    client->all = all;
    client->caller = caller;
    client->peer = *peer;
    list_push_back(&all->open, &client->link);
    all->count++;
    timer_init(&client->deadline, all->loop, connection_expire);
    connection_enter(client, all->tls && caller == CALLER_ANYONE ? HANDSHAKING : IDLE,
                     TRANSFER_WAIT_MS);
}

void admin_connections_retire_certified(admin_connections *all) {
    LIST_EACH (link, &all->open) {
        admin_connection *client = CONTAINER_OF(link, admin_connection, link);
        bool is_certified = client->caller == CALLER_CERTIFIED;
        client->is_retired |= is_certified || (client->state == HANDSHAKING && client->stream.tls);
        if (is_certified && client->state == IDLE)
            connection_close(client);
    }
}

void admin_connections_drain(admin_connections *all) {
    all->is_draining = true;
    LIST_EACH (link, &all->open) {
        admin_connection *client = CONTAINER_OF(link, admin_connection, link);
        if (client->state == IDLE)
            timer_set(&client->deadline, DRAINING_IDLE_WAIT_MS);
    }
}

void admin_connections_close(admin_connections *all) {
    LIST_EACH (link, &all->open) {
        admin_connection *client = CONTAINER_OF(link, admin_connection, link);
        byte_stream_flush(&client->stream);
        connection_close(client);
    }
}
