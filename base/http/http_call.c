#include "base/http/http_call.h"

#include "base/core/memory.h"
#include "base/core/units.h"
#include "base/core/version.h"
#include "base/http/http1_reader.h"
#include "base/http/http1_writer.h"
#include "base/net/socket.h"
#include "base/tls/byte_stream.h"

#include <errno.h>

enum { DEFAULT_TIMEOUT_MS = 10 * 1000, READ_BYTES = 64 * 1024 };

static const http1_limits limits = {.head_bytes = 64 * KIB, .field_count = 256};

typedef enum call_state { CONNECTING, HANDSHAKING, READING_HEAD, READING_BODY } call_state;
typedef enum call_progress { CALL_MOVED, CALL_WAITS, CALL_REPLIED, CALL_FAILED } call_progress;

struct http_call {
    byte_stream stream;
    tls_client *tls; /* NULL for plain HTTP */
    char *server_name;
    loop_task task;
    loop_timer deadline;
    call_state state;
    int open_error;         /* the errno of a socket that could not be opened */
    buffer other_addresses; /* to try if this one takes no connection */
    bool is_head_request;
    uint64_t timeout_ms, connect_timeout_ms, started_ms;
    size_t body_limit;
    buffer out, body;
    http1_reader reader;
    http_call_reply reply;
    http_call_function *ended;
    void *context;
};

static void request_write(buffer *out, const http_call_request *req, const char *host) {
    http_head head = {.method = span_of(req->method ? req->method : "GET"),
                      .target = span_of(req->target ? req->target : "/"),
                      .fields = req->fields};
    http1_write_request(out, &head);
    http1_write_field(out, SPAN("Host"), span_of(req->host ? req->host : host));
    http1_write_field(out, SPAN("User-Agent"), SPAN("tlsfarm/" TLSFARM_VERSION));
    http1_write_field(out, SPAN("Connection"), SPAN("close"));
    if (req->content_type)
        http1_write_field(out, SPAN("Content-Type"), span_of(req->content_type));
    if (req->token) {
        /* Reserve room for the whole request now, so that growing leaves no copy of the token
         * behind. */
        buffer_reserve(out, strlen(req->token) + KIB + req->body.size);
        buffer_printf(out, "Authorization: Bearer %s\r\n", req->token);
    }
    if (req->body.size == 0 && http_method_is_safe(head.method))
        http1_end_head_unframed(out);
    else
        http1_end_head(out, req->body.size);
    buffer_append(out, req->body);
}

void http_call_cancel(http_call *call) {
    task_cancel(&call->task);
    timer_stop(&call->deadline);
    byte_stream_close(&call->stream);
    tls_client_free(call->tls);
    free(call->server_name);
    buffer_free_secret(&call->out); /* it may hold a token */
    buffer_free(&call->body);
    buffer_free(&call->other_addresses);
    arena_free(&call->reply.arena);
    free(call);
}

/* With `fd` below 0, errno is the cause. */
static void call_open(http_call *call, int fd) {
    call->open_error = fd >= 0 && byte_stream_open(&call->stream, fd, &call->task) ? 0 : errno;
    if (call->open_error)
        task_defer(&call->task);
    call->started_ms = loop_now_ms(call->task.loop);
    timer_set(&call->deadline, call->connect_timeout_ms);
}

static void call_open_next(http_call *call) {
    address next;
    memcpy(&next, buffer_span(&call->other_addresses).data, sizeof next);
    buffer_consume(&call->other_addresses, sizeof next);
    byte_stream_close(&call->stream);

    call_open(call, socket_connect(&next));
}

static void call_end(http_call *call, const fault *why) {
    if (call->state == CONNECTING && buffer_size(&call->other_addresses) > 0) {
        call_open_next(call);
        return;
    }
    if (!why)
        call->reply.body = span_make(buffer_text(&call->body), buffer_size(&call->body));
    call->ended(call->context, why ? NULL : &call->reply, why);
    http_call_cancel(call);
}

static call_progress call_fail(fault *why, const char *what, const char *cause) {
    fault_set(why, "%s: %s", what, cause);
    return CALL_FAILED;
}

static void call_expect_head(http_call *call) {
    call->state = READING_HEAD;
    arena_free(&call->reply.arena);
    call->reply = (http_call_reply){0};
    http1_reader_start_response(&call->reader, &limits, &call->reply.arena, call->is_head_request);
}

static call_progress call_connect(http_call *call, fault *why) {
    io_status status = call->open_error ? IO_FAILED : buffered_socket_connected(&call->stream.sock);
    if (status == IO_WAIT)
        return CALL_WAITS;
    if (status != IO_OK)
        return call_fail(why, "cannot connect",
                         strerror(call->open_error ? call->open_error : call->stream.sock.error));
    uint64_t spent_ms = loop_now_ms(call->task.loop) - call->started_ms;
    timer_set(&call->deadline, call->timeout_ms - MIN(spent_ms, call->timeout_ms));
    if (call->tls) {
        call->stream.tls =
            tls_connection_connect(call->tls, &call->stream.sock, call->server_name, 0);
        call->state = HANDSHAKING;
    } else {
        call_expect_head(call);
    }
    return CALL_MOVED;
}

/* Says what to look at, where OpenSSL's words alone would not. */
static call_progress call_fail_in_tls(const http_call *call, fault *why) {
    const char *cause = byte_stream_error(&call->stream);
    if (strstr(cause, "wrong version number") || strstr(cause, "packet length too long"))
        return call_fail(why, "TLS failed", "the server does not speak TLS; try http://");
    if (strstr(cause, "mismatch"))
        fault_set(why, "the server's certificate does not name %s", call->server_name);
    else if (strstr(cause, "certificate verify failed"))
        call_fail(why, "the server's certificate is not trusted", cause);
    else if (strstr(cause, "alert") && (strstr(cause, "certificate") || strstr(cause, " ca")))
        call_fail(why, "the server refused the client certificate", cause);
    else
        call_fail(why, "TLS failed", cause);
    return CALL_FAILED;
}

static call_progress call_handshake(http_call *call, fault *why) {
    io_status status = tls_connection_handshake(call->stream.tls);
    if (status != IO_OK)
        return status == IO_WAIT ? CALL_WAITS : call_fail_in_tls(call, why);
    tls_connection_write(call->stream.tls, buffer_span(&call->out), SPAN(""));
    buffer_free_secret(&call->out);
    call_expect_head(call);
    return CALL_MOVED;
}

/* A server may answer early and stop reading, so a failed write is ignored, and the read decides
 * the outcome. With TLS the request is in the socket's own queue. */
static void call_send(http_call *call) {
    watch *socket = &call->stream.sock.watch;
    buffer *out = call->tls ? &call->stream.sock.out : &call->out;
    while (socket->writable && buffer_size(out) > 0) {
        span rest = buffer_span(out);
        ssize_t sent = send(socket->fd, rest.data, rest.size, MSG_NOSIGNAL);
        if (sent < 0)
            socket->writable = false;
        else
            buffer_consume(out, (size_t)sent);
    }
}

static call_progress call_exchange(http_call *call, fault *why) {
    call_send(call);
    io_status status = byte_stream_fill(&call->stream, READ_BYTES);
    if (status == IO_OK)
        task_defer(&call->task); /* yield, or an endless reply would starve the deadline timer */
    if (status == IO_OK || status == IO_WAIT)
        return CALL_WAITS;

    /* Many servers end TLS with no close_notify. */
    bool has_closed = status == IO_END || byte_stream_was_cut(&call->stream);
    if (has_closed && call->state == READING_BODY && call->reader.framing == HTTP1_UNTIL_CLOSE)
        return CALL_REPLIED;
    if (status == IO_END)
        return call_fail(why, "no whole answer", "the server closed the connection");
    return call->tls ? call_fail_in_tls(call, why)
                     : call_fail(why, "no whole answer", byte_stream_error(&call->stream));
}

static call_progress call_read_head(http_call *call, fault *why) {
    http1_status status =
        http1_read_head(&call->reader, byte_stream_input(&call->stream), &call->reply.head);
    if (status == HTTP1_MORE)
        return call_exchange(call, why);
    if (status != HTTP1_OK)
        return call_fail(why, "the answer is not HTTP/1", call->reader.problem);
    if (call->reply.head.status < 200)
        call_expect_head(call);
    else
        call->state = READING_BODY;
    return CALL_MOVED;
}

static call_progress call_read_body(http_call *call, fault *why) {
    span bytes;
    http1_status status = http1_read_body(&call->reader, byte_stream_input(&call->stream), &bytes);
    if (status == HTTP1_END)
        return CALL_REPLIED;
    if (status == HTTP1_MORE)
        return call_exchange(call, why);
    if (status != HTTP1_OK)
        return call_fail(why, "the answer is not HTTP/1", call->reader.problem);
    if (buffer_size(&call->body) + bytes.size > call->body_limit)
        return call_fail(why, "the answer is over the limit",
                         units_format_size(call->body_limit).text);
    buffer_append(&call->body, bytes);
    http1_consume_body(&call->reader, byte_stream_input(&call->stream), bytes.size);
    return CALL_MOVED;
}

static void call_run(loop_task *task) {
    static call_progress (*const steps[])(http_call *, fault *) = {
        [CONNECTING] = call_connect,
        [HANDSHAKING] = call_handshake,
        [READING_HEAD] = call_read_head,
        [READING_BODY] = call_read_body,
    };
    http_call *call = CONTAINER_OF(task, http_call, task);
    fault why;
    call_progress progress;
    do
        progress = steps[call->state](call, &why);
    while (progress == CALL_MOVED);
    if (progress != CALL_WAITS)
        call_end(call, progress == CALL_FAILED ? &why : NULL);
}

static void call_expire(loop_timer *deadline) {
    http_call *call = CONTAINER_OF(deadline, http_call, deadline);
    fault why;
    bool is_connecting = call->state == CONNECTING;
    fault_set(
        &why, "%s within %s", is_connecting ? "no connection" : "no answer",
        units_format_duration(is_connecting ? call->connect_timeout_ms : call->timeout_ms).text);
    call_end(call, &why);
}

static http_call *call_create(event_loop *loop, const char *host, const http_call_request *req,
                              http_call_function *ended, void *context) {

    http_call *call = NEW(http_call);
    call->is_head_request = req->method && strcmp(req->method, "HEAD") == 0;
    call->timeout_ms = req->timeout_ms ? req->timeout_ms : DEFAULT_TIMEOUT_MS;
    call->connect_timeout_ms = req->connect_timeout_ms ? req->connect_timeout_ms : call->timeout_ms;
    call->body_limit = req->body_limit ? req->body_limit : 16 * MIB;
    call->ended = ended;
    call->context = context;
    if (req->tls) {
        call->tls = tls_client_hold(req->tls);
        call->server_name = memory_copy_text(req->server_name);
    }
    request_write(&call->out, req, host);
    task_init(&call->task, loop, call_run);
    timer_init(&call->deadline, loop, call_expire);
    return call;
}

http_call *http_call_start(event_loop *loop, const address *to, const http_call_request *req,
                           http_call_function *ended, void *context) {
    http_call *call = call_create(loop, address_format(to).text, req, ended, context);
    call_open(call, socket_connect(to));
    return call;
}

http_call *http_call_start_any(event_loop *loop, const endpoint *name, const resolved *addresses,
                               const http_call_request *req, http_call_function *ended,
                               void *context) {
    ASSERT(addresses->count > 0);
    http_call *call = call_create(loop, endpoint_format(name).text, req, ended, context);
    buffer_append(&call->other_addresses,
                  span_make(addresses->items, addresses->count * sizeof(address)));
    call_open_next(call);
    return call;
}

http_call *http_call_start_unix(event_loop *loop, const char *path, const http_call_request *req,
                                http_call_function *ended, void *context) {
    http_call *call = call_create(loop, "localhost", req, ended, context);
    call_open(call, socket_connect_unix(path));
    return call;
}

typedef struct waiter {
    event_loop *loop;
    bool has_reply;
    http_call_reply *reply;
    fault *why;
} waiter;

static void waiter_wake(void *context, const http_call_reply *reply, const fault *why) {
    waiter *waiting = context;
    waiting->has_reply = reply != NULL;
    if (reply) {
        waiting->reply->head = http_head_copy(&reply->head, &waiting->reply->arena);
        waiting->reply->body = arena_copy(&waiting->reply->arena, reply->body);
    } else {
        *waiting->why = *why;
    }
    loop_stop(waiting->loop);
}

static bool waiter_finish(waiter *waiting) {
    loop_run(waiting->loop);
    loop_destroy(waiting->loop);
    return waiting->has_reply;
}

bool http_call_wait(const endpoint *to, const http_call_request *req, http_call_reply *reply,
                    fault *why) {
    *reply = (http_call_reply){0};
    resolved found;
    if (!to->is_unix && !resolver_lookup(to, &found, why))
        return false;

    waiter waiting = {.loop = loop_create(), .reply = reply, .why = why};
    if (to->is_unix)
        http_call_start_unix(waiting.loop, to->host, req, waiter_wake, &waiting);
    else
        http_call_start_any(waiting.loop, to, &found, req, waiter_wake, &waiting);
    return waiter_finish(&waiting) || fault_prefix(why, "%s", endpoint_format(to).text);
}

bool http_call_wait_on(int fd, const http_call_request *req, http_call_reply *reply, fault *why) {
    *reply = (http_call_reply){0};
    waiter waiting = {.loop = loop_create(), .reply = reply, .why = why};
    call_open(call_create(waiting.loop, "localhost", req, waiter_wake, &waiting), fd);
    return waiter_finish(&waiting);
}

void http_call_reply_free(http_call_reply *reply) {
    arena_free(&reply->arena);
}
