/* The fetch's own task dials and uploads. The answer is read only when the receiver pulls. */
#include "proxy/origin/fetch.h"

#include "base/http/http1_reader.h"
#include "base/net/socket.h"
#include "base/telemetry/log.h"
#include "base/telemetry/metrics.h"
#include "proxy/message/refusal.h"
#include "proxy/message/upgrade.h"
#include "proxy/origin/connection.h"
#include "proxy/origin/dial.h"
#include "proxy/origin/forward.h"
#include "proxy/origin/reuse.h"
#include "proxy/origin/upload.h"
#include "proxy/worker.h"

#include <errno.h>

enum {
    /* An origin that ignores Expect: 100-continue gets this long before we answer for it. */
    CONTINUE_WAIT_MS = 500,
    LOOKUP_POLL_MS = 5,
};

METRIC_COUNTER(requests_sent, METRICS_PROXY, "tlsfarm_origin_requests_total",
               "Requests sent to origins.");
METRIC_COUNTER(retries, METRICS_PROXY, "tlsfarm_origin_retries_total",
               "Requests tried again on another connection.");
METRIC_COUNTER(bodies_cut, METRICS_PROXY, "tlsfarm_origin_bodies_cut_total",
               "Replies that an origin broke off, or stalled, after their head.");
METRIC_HISTOGRAM(head_time, METRICS_PROXY, "tlsfarm_origin_response_seconds",
                 "From the start of a fetch to the head of the origin's answer.");

typedef enum fetch_phase {
    FETCH_CHOOSING,
    FETCH_DIALLING,
    FETCH_AWAITING_HEAD,
    FETCH_BODY,
    FETCH_TUNNEL,
    FETCH_DONE,
    FETCH_CUT,
    FETCH_REFUSED, /* `stand_in` answers */
} fetch_phase;

typedef enum continue_state { CONTINUE_NOT_OWED, CONTINUE_AWAITED, CONTINUE_DUE } continue_state;

typedef struct fetch {
    http_reply reply;
    request *req;
    const pool_options *options;
    loop_task task;
    loop_timer deadline;
    uint64_t started_us, patience_ms, idle_ms;
    fetch_phase phase;
    origin_connection *connection;
    upload sending;
    continue_state continuing;
    unsigned interim_count;
    bool heard;        /* the origin has begun to answer */
    bool reader_waits; /* for the origin */
    bool avoids_reuse; /* an idle connection has proved dead, and its fellows may be too */
    refusal failure;   /* of the last try */
    const char *cause;
    http_reply *stand_in;
    http_head head;
    pool_history history;
    uint64_t tries_used;
    http1_reader reader;
} fetch;

static void fetch_choose(fetch *self);

static uint64_t now_ms(const fetch *self) {
    return loop_now_ms(self->task.loop);
}

static byte_stream *fetch_stream(const fetch *self) {
    return &self->connection->stream;
}

static void fetch_hang_up(fetch *self) {
    if (self->connection)
        origin_connection_close(self->connection);
    self->connection = NULL;
}

static void fetch_refuse(fetch *self, refusal reason, const char *cause) {
    self->stand_in = refusal_reply(self->req, reason, cause);
    self->reply.is_local = true;
    self->phase = FETCH_REFUSED;
    fetch_hang_up(self);
    body_wake(&self->reply.body);
}

/* Past the head there is no reply left to give. The reset tells a tunnel's origin the same. */
static void fetch_cut(fetch *self, const char *cause) {
    if (cause && self->phase == FETCH_BODY) {
        metric_add(&bodies_cut, 1);
        log_limited(LOG_WARNING, "origin %s cut a reply short: %s",
                    origin_server_format(self->connection->server).text, cause);
    }
    socket_reset_on_close(fetch_stream(self)->sock.watch.fd);
    fetch_hang_up(self);
    self->phase = FETCH_CUT;
    body_wake(&self->reply.body);
}

static void fetch_blame(fetch *self, origin_server *server, refusal reason, const char *cause) {
    self->failure = reason;
    self->cause =
        arena_printf(&self->req->arena, "%s: %s", origin_server_format(server).text, cause).data;
    self->history.tried[self->history.count++] = server;
    /* A refusal is quick and harmless, and a name may lead to many addresses with no route. */
    self->tries_used += reason != REFUSAL_ORIGIN_UNREACHABLE;
    if (!self->req->is_speculative) /* a page's guesses must not cost real requests a server */
        origin_server_note_failure(server, self->options, now_ms(self));
}

/* RFC 9110 §9.2.2: what was sent may be sent again only if doing it twice is harmless. */
static bool fetch_may_repeat(const fetch *self) {
    return self->phase == FETCH_DIALLING || (!self->heard && !self->sending.has_begun &&
                                             http_method_is_idempotent(self->req->head.method));
}

static void fetch_fail_try(fetch *self, refusal reason, const char *cause) {
    bool may_repeat = fetch_may_repeat(self) && reason != REFUSAL_ORIGIN_TIMEOUT;
    bool was_stale =
        self->connection->was_reused && reason == REFUSAL_ORIGIN_CLOSED && !self->heard;
    if (was_stale && !may_repeat) {
        fetch_refuse(self, reason, "an idle connection was closed just as it was reused");
        return;
    }
    if (!was_stale)
        fetch_blame(self, self->connection->server, reason, cause);
    if (!may_repeat) {
        fetch_refuse(self, self->failure, self->cause);
        return;
    }
    self->avoids_reuse |= was_stale;
    fetch_hang_up(self);
    fetch_choose(self);
}

static void fetch_start_reading(fetch *self) {
    request *req = self->req;
    http1_reader_start_response(&self->reader, &request_options(req)->limits.head, &req->arena,
                                span_equal(req->head.method, SPAN("HEAD")));
}

static void fetch_renew_patience(fetch *self) {
    if (self->continuing != CONTINUE_AWAITED)
        timer_set(&self->deadline, self->patience_ms);
}

static void fetch_enter_tunnel(fetch *self) {
    self->phase = FETCH_TUNNEL;
    self->sending = (upload){.framing = UPLOAD_TUNNEL};
    timer_stop(&self->deadline); /* the client's side keeps a tunnel's time */
}

/* The connection is ready. */
static void fetch_begin(fetch *self) {
    request *req = self->req;
    metric_add(&requests_sent, 1);
    if (self->connection->server->owner->url.scheme == ORIGIN_TCP) {
        origin_server_note_success(self->connection->server);
        self->head = (http_head){.status = 101, .content_length = HTTP_LENGTH_UNKNOWN};
        fetch_enter_tunnel(self);
        body_wake(&self->reply.body);
        return;
    }
    bool chunked = req->body && req->head.content_length == HTTP_LENGTH_UNKNOWN;
    bool expects = req->body && http_fields_find(&req->head.fields, HTTP_EXPECT);
    self->phase = FETCH_AWAITING_HEAD;
    self->sending = (upload){.framing = chunked ? UPLOAD_CHUNKED : UPLOAD_BY_LENGTH};
    self->continuing = expects ? CONTINUE_AWAITED : CONTINUE_NOT_OWED;
    forward_write_head(byte_stream_output(fetch_stream(self)), req);
    fetch_start_reading(self);
    timer_set(&self->deadline, expects ? CONTINUE_WAIT_MS : self->patience_ms);
    task_defer(&self->task);
}

/* False if the next server should be tried. */
static bool fetch_connect(fetch *self, origin_server *server) {
    if (!self->avoids_reuse && server->owner->url.scheme != ORIGIN_TCP)
        self->connection = origin_connection_reuse(self->req, server, &self->task);
    if (self->connection) {
        fetch_begin(self);
    } else if ((self->connection = origin_connection_open(self->req, server, &self->task))) {
        self->phase = FETCH_DIALLING;
        timer_set(&self->deadline, self->options->connect_timeout_ms);
    } else if (errno == EMFILE || errno == ENFILE || errno == ENOMEM || errno == ENOBUFS) {
        fetch_refuse(self, REFUSAL_NO_DESCRIPTORS, strerror(errno));
    } else {
        fetch_blame(self, server, REFUSAL_ORIGIN_UNREACHABLE, strerror(errno));
        return false;
    }
    return true;
}

static void fetch_choose(fetch *self) {
    request *req = self->req;
    self->phase = FETCH_CHOOSING;
    pool_verdict verdict = POOL_EXHAUSTED;
    while (self->tries_used < self->options->tries && self->history.count < POOL_MOST_TRIES) {
        origin_server *server;
        verdict = pool_choose(&req->route->members, &self->history, req->worker->index,
                              now_ms(self), &server);
        if (verdict != POOL_CHOSEN)
            break;
        server->shares[req->worker->index].last_turn = ++req->worker->origin_turn;
        if (self->history.count > 0 || self->avoids_reuse)
            metric_add(&retries, 1);
        if (fetch_connect(self, server))
            return;
    }
    if (self->history.count > 0)
        fetch_refuse(self, self->failure, self->cause);
    else if (verdict == POOL_EXHAUSTED)
        fetch_refuse(self, REFUSAL_ORIGINS_DOWN, NULL);
    else if (verdict == POOL_LOOKING_UP &&
             now_ms(self) < self->started_us / 1000 + self->options->connect_timeout_ms)
        timer_set(&self->deadline, LOOKUP_POLL_MS);
    else
        fetch_refuse(self, REFUSAL_ORIGIN_UNRESOLVED, req->route->members.items[0]->url.text);
}

static void fetch_continue_dialling(fetch *self) {
    byte_stream *stream = fetch_stream(self);
    io_status status = dial_continue(stream, self->connection->server->owner);
    if (status == IO_OK)
        fetch_begin(self);
    else if (status == IO_FAILED)
        fetch_fail_try(self, stream->tls ? REFUSAL_ORIGIN_TLS : REFUSAL_ORIGIN_UNREACHABLE,
                       byte_stream_error(stream));
}

static void fetch_upload(fetch *self) {
    if (self->phase == FETCH_TUNNEL && !self->req->body)
        return; /* until the receiver has set up its side, and pulls */
    bool was_sending = self->sending.state == UPLOAD_SENDING;
    if (upload_pump(&self->sending, self->req, fetch_stream(self), &self->task) &&
        self->phase != FETCH_TUNNEL)
        fetch_renew_patience(self);
    if (self->sending.state == UPLOAD_BROKEN && self->phase == FETCH_AWAITING_HEAD)
        fetch_refuse(self, REFUSAL_BODY_BROKEN, NULL);
    else if (self->sending.state == UPLOAD_REFUSED && was_sending)
        body_wake(&self->reply.body);
    else if (self->sending.state == UPLOAD_BROKEN)
        fetch_cut(self, NULL);
}

static void fetch_run(loop_task *task) {
    fetch *self = CONTAINER_OF(task, fetch, task);
    if (self->phase == FETCH_DIALLING)
        fetch_continue_dialling(self);
    if (self->connection && self->phase != FETCH_DIALLING)
        fetch_upload(self);
    /* Waking a receiver that is not waiting would have it wake us in turn, for ever. */
    if (self->connection && self->reader_waits && fetch_stream(self)->sock.watch.readable)
        body_wake(&self->reply.body);
}

/* Whether it is the origin that everyone waits for, and not the client. */
static bool fetch_awaits_origin(const fetch *self) {
    if (self->sending.state == UPLOAD_SENDING)
        return self->reader_waits && byte_stream_queued(fetch_stream(self)) > 0;
    return self->reader_waits;
}

static void fetch_expired(loop_timer *deadline) {
    fetch *self = CONTAINER_OF(deadline, fetch, deadline);
    if (self->phase == FETCH_CHOOSING) {
        fetch_choose(self);
    } else if (self->phase == FETCH_DIALLING) {
        fetch_fail_try(self, REFUSAL_ORIGIN_CONNECT_TIMEOUT, "no connection in time");
    } else if (!self->connection) {
        return;
    } else if (self->continuing == CONTINUE_AWAITED) {
        self->continuing = self->sending.has_begun ? CONTINUE_NOT_OWED : CONTINUE_DUE;
        fetch_renew_patience(self);
        body_wake(&self->reply.body);
    } else if (!fetch_awaits_origin(self)) {
        fetch_renew_patience(self);
    } else if (self->phase == FETCH_AWAITING_HEAD) {
        fetch_fail_try(self, REFUSAL_ORIGIN_TIMEOUT, "no answer in time");
    } else {
        fetch_cut(self, "it stalled for longer than pool.response_timeout");
    }
}

/* The wait for the origin starts when the receiver first has to wait, however slow it was before.
 */
static io_status fetch_fill(fetch *self) {
    io_status status =
        byte_stream_fill(fetch_stream(self),
                         self->phase == FETCH_AWAITING_HEAD ? 16 * KIB : BYTE_STREAM_SLICE_BYTES);
    if (status == IO_WAIT && !self->reader_waits && self->phase != FETCH_TUNNEL)
        fetch_renew_patience(self);
    self->reader_waits = status == IO_WAIT;
    return status;
}

static void fetch_finish(fetch *self) {
    if (self->reader.trailers.count > 0)
        self->reply.body.trailers = &self->reader.trailers;
    if (self->reader.keep_alive && self->sending.state == UPLOAD_SENT)
        origin_connection_keep(self->connection, self->options->max_idle, self->idle_ms);
    else
        origin_connection_close(self->connection);
    self->connection = NULL;
    self->phase = FETCH_DONE;
}

static void fetch_take_final_head(fetch *self) {
    request *req = self->req;
    http_fields *fields = &self->head.fields;
    origin_server_note_success(self->connection->server);
    metric_observe_us(&head_time, loop_now_us(self->task.loop) - self->started_us);
    self->continuing = CONTINUE_NOT_OWED;

    self->idle_ms = reuse_idle_ms(req, fields, self->options);
    span protocol = self->head.status == 101 ? http_fields_get(fields, HTTP_UPGRADE) : (span){0};
    http_fields_remove_hop_by_hop(fields);
    if (self->head.status == 101) {
        http_fields_add(fields, &req->arena, HTTP_CONNECTION, SPAN("Upgrade"));
        http_fields_add(fields, &req->arena, HTTP_UPGRADE,
                        protocol.size > 0 ? protocol : req->upgrade);
        fetch_enter_tunnel(self);
        return;
    }
    if (!http_fields_find(fields, HTTP_DATE)) /* RFC 9110 §6.6.1 */
        http_fields_add(fields, &req->arena, HTTP_DATE, worker_date(req->worker, &req->arena));
    if (span_starts_with_nocase(http_fields_get(fields, HTTP_CONTENT_TYPE),
                                SPAN("text/event-stream")))
        self->patience_ms = MAX(self->patience_ms, request_options(req)->timeouts.tunnel_ms);
    self->phase = FETCH_BODY;
    if (http1_body_is_done(&self->reader))
        fetch_finish(self);
}

/* False for a 100 that nobody waits for. */
static bool fetch_take_interim_head(fetch *self) {
    bool wanted = self->head.status != 100 || self->continuing != CONTINUE_NOT_OWED;
    if (self->head.status == 100)
        self->continuing = CONTINUE_NOT_OWED;
    http_fields_remove_hop_by_hop(&self->head.fields);
    fetch_start_reading(self);
    return wanted;
}

/* Each round either changes the phase, reads a head or takes more bytes. True with a head. */
static bool fetch_read_head(fetch *self) {
    while (self->phase == FETCH_AWAITING_HEAD) {
        buffer *in = byte_stream_input(fetch_stream(self));
        self->heard |= buffer_size(in) > 0;
        http1_status status =
            buffer_size(in) > 0 ? http1_read_head(&self->reader, in, &self->head) : HTTP1_MORE;
        if (status == HTTP1_MORE) {
            io_status io = fetch_fill(self);
            if (io == IO_WAIT)
                return false;
            if (io != IO_OK)
                fetch_fail_try(self, REFUSAL_ORIGIN_CLOSED, byte_stream_error(fetch_stream(self)));
        } else if (status == HTTP1_HEAD_TOO_LARGE || status == HTTP1_TOO_MANY_FIELDS) {
            fetch_refuse(self, REFUSAL_ORIGIN_HEAD_TOO_LARGE, self->reader.problem);
        } else if (status != HTTP1_OK) {
            fetch_fail_try(self, REFUSAL_ORIGIN_MALFORMED, self->reader.problem);
        } else if (self->head.status == 101 &&
                   !upgrade_was_offered(self->req, &self->head.fields)) {
            fetch_fail_try(self, REFUSAL_ORIGIN_MALFORMED,
                           "101 to a protocol that was not offered");
        } else if (!reply_head_is_interim(&self->head)) {
            fetch_take_final_head(self);
            return true;
        } else if (++self->interim_count > REPLY_MOST_INTERIM_HEADS) {
            fetch_fail_try(self, REFUSAL_ORIGIN_MALFORMED, "too many interim responses");
        } else if (fetch_take_interim_head(self)) {
            return true;
        }
    }
    return false;
}

static pull_status fetch_head(http_reply *reply, http_head **head) {
    fetch *self = CONTAINER_OF(reply, fetch, reply);
    *head = &self->head;
    if (self->phase == FETCH_TUNNEL || fetch_read_head(self))
        return PULL_READY;
    if (self->phase == FETCH_REFUSED)
        return reply_head(self->stand_in, head);
    if (self->continuing != CONTINUE_DUE) {
        self->reader_waits = true;
        return PULL_WAIT;
    }
    self->continuing = CONTINUE_NOT_OWED;
    self->head = (http_head){.status = 100, .content_length = HTTP_LENGTH_UNKNOWN};
    return PULL_READY;
}

static pull_status fetch_peek_tunnel(fetch *self, span *bytes) {
    byte_stream *stream = fetch_stream(self);
    if (self->req->body && !self->req->body->reader)
        task_defer(&self->task);
    io_status io = buffer_size(byte_stream_input(stream)) > 0 ? IO_OK : fetch_fill(self);
    *bytes = buffer_span(byte_stream_input(stream));
    if (io == IO_OK || io == IO_WAIT)
        return io == IO_OK ? PULL_READY : PULL_WAIT;
    if ((io == IO_END || byte_stream_was_cut(stream)) && self->sending.state != UPLOAD_REFUSED)
        return PULL_END;
    fetch_cut(self, NULL);
    return PULL_FAILED;
}

static pull_status fetch_peek(body *source, span *bytes) {
    fetch *self = CONTAINER_OF(source, fetch, reply.body);
    if (self->phase == FETCH_REFUSED)
        return body_peek(&self->stand_in->body, bytes);
    if (self->phase == FETCH_TUNNEL)
        return fetch_peek_tunnel(self, bytes);
    while (self->phase == FETCH_BODY) {
        http1_status status =
            http1_read_body(&self->reader, byte_stream_input(fetch_stream(self)), bytes);
        if (status == HTTP1_OK)
            return PULL_READY;
        io_status io = status == HTTP1_MORE ? fetch_fill(self) : IO_FAILED;
        if (io == IO_WAIT)
            return PULL_WAIT;
        if (status == HTTP1_END || (io == IO_END && self->reader.framing == HTTP1_UNTIL_CLOSE))
            fetch_finish(self);
        else if (io != IO_OK)
            fetch_cut(self, status == HTTP1_MORE ? byte_stream_error(fetch_stream(self))
                                                 : self->reader.problem);
    }
    return self->phase == FETCH_DONE ? PULL_END : PULL_FAILED;
}

static void fetch_consume(body *source, size_t size) {
    fetch *self = CONTAINER_OF(source, fetch, reply.body);
    if (self->phase == FETCH_REFUSED) {
        body_consume(&self->stand_in->body, size);
    } else if (self->phase == FETCH_TUNNEL) {
        buffer_consume(byte_stream_input(fetch_stream(self)), size);
    } else {
        http1_consume_body(&self->reader, byte_stream_input(fetch_stream(self)), size);
        if (http1_body_is_done(&self->reader))
            fetch_finish(self);
    }
}

static void fetch_close(http_reply *reply) {
    fetch *self = CONTAINER_OF(reply, fetch, reply);
    if (self->phase == FETCH_TUNNEL && self->sending.state != UPLOAD_SENT)
        fetch_cut(self, NULL);
    fetch_hang_up(self);
    if (self->req->body)
        self->req->body->reader = NULL;
    task_cancel(&self->task);
    timer_stop(&self->deadline);
}

http_reply *origin_fetch(request *req) {
    static const reply_methods methods = {fetch_head, fetch_close};
    static const body_methods content_methods = {fetch_peek, fetch_consume};
    event_loop *loop = worker_loop(req->worker);
    fetch *self = ARENA_NEW(&req->arena, fetch);
    self->reply = (http_reply){.methods = &methods, .body.methods = &content_methods};
    self->req = req;
    self->options = &req->route->pool;
    self->started_us = loop_now_us(loop);
    self->patience_ms = self->options->response_timeout_ms;
    task_init(&self->task, loop, fetch_run);
    timer_init(&self->deadline, loop, fetch_expired);
    fetch_choose(self);
    return &self->reply;
}
