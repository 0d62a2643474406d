/* The exchange's own task connects and uploads. The reply is read only when its receiver pulls. */
#include "proxy/origin/http1_exchange.h"

#include "base/net/proxy_protocol.h"
#include "base/net/socket.h"
#include "proxy/message/upgrade.h"
#include "proxy/origin/counters.h"
#include "proxy/origin/dial.h"
#include "proxy/origin/http1_upload.h"
#include "proxy/origin/reuse.h"

#include <errno.h>

enum { HEAD_READ_BYTES = 16 * 1024 };

typedef enum exchange_phase {
    PHASE_DIALLING,
    PHASE_AWAITING_HEAD,
    PHASE_BODY,
    PHASE_TUNNEL,
    PHASE_DONE,
    PHASE_FAILED, /* before the final head, or after it, which cuts the body short */
} exchange_phase;

typedef struct http1_exchange {
    origin_exchange base;
    exchange_plan plan;
    loop_task task;
    loop_timer deadline;
    uint64_t stall_timeout_ms;
    uint64_t idle_ms; /* how long the connection may be kept afterwards */
    exchange_phase phase;
    origin_connection *connection; /* NULL once done or failed */
    upload upload;
    continue_state continuing;
    unsigned interim_count;
    bool has_reply_begun;
    bool reader_waits;      /* for the origin */
    bool was_untidy;        /* in an interim head */
    http_head *switch_head; /* a 101 that waits for the end of the request's body */
    http_head head;
    http1_reader reader;
} http1_exchange;

static byte_stream *stream_of(const http1_exchange *self) {
    return &self->connection->stream;
}

static void hang_up(http1_exchange *self) {
    if (self->connection)
        origin_connection_close(self->connection);
    self->connection = NULL;
}

static try_progress progress_of(const http1_exchange *self) {
    if (self->phase == PHASE_DIALLING)
        return TRY_NOT_SENT;
    return self->has_reply_begun ? TRY_ANSWERED : self->upload.has_begun ? TRY_BODY_SENT : TRY_SENT;
}

/* Before the final head. */
static void fail_try(http1_exchange *self, refusal reason, const char *cause) {
    self->base.failure =
        (try_failure){.reason = reason,
                      .cause = arena_copy_text(&self->plan.req->arena, cause),
                      .progress = progress_of(self),
                      .was_reused = self->connection && self->connection->was_reused};
    hang_up(self);
    self->phase = PHASE_FAILED;
    body_wake(self->plan.reply_body);
}

/* After the final head. The connection is reset, so that a tunnel's origin cannot take its end for
 * an orderly one. */
static void cut_reply(http1_exchange *self, const char *cause) {
    if (cause && self->phase == PHASE_BODY)
        origin_count_cut_reply(self->plan.server, cause);
    socket_reset_on_close(stream_of(self)->sock.watch.fd);
    hang_up(self);
    self->phase = PHASE_FAILED;
    body_wake(self->plan.reply_body);
}

static void start_reading_head(http1_exchange *self) {
    request *req = self->plan.req;
    http1_reader_start_response(&self->reader, &self->plan.upstream->head_limits, &req->arena,
                                span_equal(req->head.method, SPAN("HEAD")));
}

static void renew_deadline(http1_exchange *self) {
    if (self->continuing != CONTINUE_AWAITED)
        timer_set(&self->deadline, self->stall_timeout_ms);
}

static void enter_tunnel(http1_exchange *self) {
    self->phase = PHASE_TUNNEL;
    self->upload = (upload){.framing = UPLOAD_TUNNEL};
    timer_stop(&self->deadline); /* the client's connection enforces the tunnel timeout */
}

/* The connection is ready. */
static void send_request(http1_exchange *self) {
    request *req = self->plan.req;
    origin_count_request();
    if (req->is_tcp) {
        self->head = (http_head){.status = 101, .content_length = HTTP_LENGTH_UNKNOWN};
        enter_tunnel(self);
        body_wake(self->plan.reply_body);
        return;
    }
    bool expects = req->body && http_fields_find(&req->head.fields, HTTP_EXPECT);
    self->phase = PHASE_AWAITING_HEAD;
    self->continuing = expects ? CONTINUE_AWAITED : CONTINUE_NOT_OWED;
    upload_begin(&self->upload, req, &self->plan.upstream->request_headers, stream_of(self));
    start_reading_head(self);
    timer_set(&self->deadline, expects ? CONTINUE_WAIT_MS : self->stall_timeout_ms);
    task_defer(&self->task);
}

/* The new connection has queued its PROXY header, and nothing else. */
static void extend_proxy_header(const http1_exchange *self) {
    const client_identity *client = &self->plan.req->client;
    buffer *header = &stream_of(self)->sock.out;
    proxy_header_add(header, PROXY_TLV_ALPN, client->protocol);
    proxy_header_add(header, PROXY_TLV_AUTHORITY, client->server_name);
}

static void get_connection(http1_exchange *self) {
    const exchange_plan *plan = &self->plan;
    if (!plan->needs_new_connection && !plan->req->is_tcp)
        self->connection =
            origin_connection_reuse(plan->worker, plan->req, plan->server, &self->task);
    if (self->connection) {
        send_request(self);
        return;
    }
    self->connection = origin_connection_open(plan->worker, plan->req, plan->server, &self->task);
    if (self->connection && plan->upstream->offers_alpn && plan->upstream->pool.proxy_protocol)
        extend_proxy_header(self);
    if (self->connection)
        timer_set(&self->deadline, plan->upstream->pool.connect_timeout_ms);
    else
        fail_try(self, dial_refusal(errno), strerror(errno));
}

static void continue_dialling(http1_exchange *self) {
    byte_stream *stream = stream_of(self);
    io_status status = dial_continue(stream, self->plan.server->origin);
    if (status == IO_OK)
        send_request(self);
    else if (status == IO_FAILED)
        fail_try(self, stream->tls ? REFUSAL_ORIGIN_TLS : REFUSAL_ORIGIN_UNREACHABLE,
                 byte_stream_error(stream));
}

static void continue_upload(http1_exchange *self) {
    request *req = self->plan.req;
    if (self->phase == PHASE_TUNNEL && !req->body)
        return; /* until the receiver has set up its side, and pulls */
    bool was_sending = self->upload.state == UPLOAD_SENDING;
    if (upload_pump(&self->upload, req, stream_of(self), &self->task) &&
        self->phase != PHASE_TUNNEL)
        renew_deadline(self);
    if (self->upload.state == UPLOAD_BROKEN && self->phase == PHASE_AWAITING_HEAD)
        fail_try(self, REFUSAL_BODY_BROKEN, NULL);
    else if (was_sending && (self->upload.state == UPLOAD_REFUSED ||
                             (self->upload.state == UPLOAD_SENT && self->switch_head)))
        body_wake(self->plan.reply_body);
    else if (self->upload.state == UPLOAD_BROKEN)
        cut_reply(self, NULL);
}

static void exchange_run(loop_task *task) {
    http1_exchange *self = CONTAINER_OF(task, http1_exchange, task);
    if (self->phase == PHASE_DIALLING)
        continue_dialling(self);
    if (self->connection && self->phase != PHASE_DIALLING)
        continue_upload(self);
    /* Waking a receiver that is not waiting would have it wake us in turn, for ever. */
    if (self->connection && self->reader_waits && stream_of(self)->sock.watch.readable) {
        body_wake(self->plan.reply_body);
        if (self->phase == PHASE_AWAITING_HEAD &&
            byte_stream_read_ahead(stream_of(self), HEAD_READ_BYTES))
            self->reader_waits = false;
    }
}

/* Whether the delay is the origin's, and not that of a client that sends or reads slowly. */
static bool is_origin_late(const http1_exchange *self) {
    if (self->upload.state == UPLOAD_SENDING)
        return self->reader_waits && byte_stream_queued(stream_of(self)) > 0;
    return self->reader_waits;
}

static void exchange_expired(loop_timer *deadline) {
    http1_exchange *self = CONTAINER_OF(deadline, http1_exchange, deadline);
    if (!self->connection)
        return;
    if (self->phase == PHASE_DIALLING) {
        fail_try(self, REFUSAL_ORIGIN_CONNECT_TIMEOUT, "no connection in time");
    } else if (self->continuing == CONTINUE_AWAITED) {
        self->continuing = self->upload.has_begun ? CONTINUE_NOT_OWED : CONTINUE_DUE;
        renew_deadline(self);
        body_wake(self->plan.reply_body);
    } else if (!is_origin_late(self)) {
        renew_deadline(self);
    } else if (self->phase == PHASE_AWAITING_HEAD) {
        fail_try(self, REFUSAL_ORIGIN_TIMEOUT, "no answer in time");
    } else {
        cut_reply(self, "it stalled for longer than pool.response_timeout");
    }
}

/* The origin's time starts when the receiver first has to wait, however slow it was before. */
static io_status read_more(http1_exchange *self) {
    io_status status = byte_stream_fill(stream_of(self), self->phase == PHASE_AWAITING_HEAD
                                                             ? HEAD_READ_BYTES
                                                             : BYTE_STREAM_SLICE_BYTES);
    if (status == IO_WAIT && !self->reader_waits && self->phase != PHASE_TUNNEL)
        renew_deadline(self);
    self->reader_waits = status == IO_WAIT;
    return status;
}

static void finish_reply(http1_exchange *self) {
    if (self->reader.trailers.count > 0)
        self->plan.reply_body->trailers = &self->reader.trailers;
    if (self->reader.keep_alive && !self->was_untidy && self->upload.state == UPLOAD_SENT)
        origin_connection_keep(self->connection, self->plan.upstream->pool.max_idle, self->idle_ms);
    else
        origin_connection_close(self->connection);
    self->connection = NULL;
    self->phase = PHASE_DONE;
}

static void take_final_head(http1_exchange *self) {
    request *req = self->plan.req;
    const upstream *to = self->plan.upstream;
    http_fields *fields = &self->head.fields;
    self->continuing = CONTINUE_NOT_OWED;
    self->idle_ms = reuse_idle_ms(req, fields, &to->pool);
    upgrade_remove_hop_by_hop(req, &self->head);
    if (self->head.status == 101) {
        if (req->body)
            req->body->reader = NULL;
        req->body = NULL; /* the receiver puts its side of the tunnel here */
        enter_tunnel(self);
        return;
    }
    if (http_type_is_event_stream(http_fields_get(fields, HTTP_CONTENT_TYPE)))
        self->stall_timeout_ms = MAX(self->stall_timeout_ms, to->tunnel_timeout_ms);
    self->phase = PHASE_BODY;
    if (http1_body_is_done(&self->reader))
        finish_reply(self);
}

/* False for a 100 that nobody waits for. */
static bool take_interim_head(http1_exchange *self) {
    bool is_wanted = self->head.status != 100 || self->continuing != CONTINUE_NOT_OWED;
    if (self->head.status == 100)
        self->continuing = CONTINUE_NOT_OWED;
    http_fields_remove_hop_by_hop(&self->head.fields);
    self->was_untidy |= self->reader.was_untidy;
    start_reading_head(self);
    return is_wanted;
}

/* What comes first on a reused connection may be left over from before our request: a body that the
 * last reply should not have had, or the 408 with which some servers close an idle connection. */
static bool is_left_over(const http1_exchange *self, http1_status status) {
    if (!self->connection->was_reused || self->interim_count > 0)
        return false;
    return status == HTTP1_NOT_A_RESPONSE ||
           (status == HTTP1_OK && self->head.status == 408 && !self->reader.keep_alive &&
            !self->plan.req->body && http_method_is_idempotent(self->plan.req->head.method));
}

/* The new protocol begins only after the request's body (RFC 9110 §7.8). True once it has. */
static bool switch_after_upload(http1_exchange *self) {
    if (self->upload.state == UPLOAD_REFUSED)
        fail_try(self, REFUSAL_ORIGIN_CLOSED, byte_stream_error(stream_of(self)));
    if (self->upload.state != UPLOAD_SENT)
        return false;
    self->head = *self->switch_head;
    self->switch_head = NULL;
    take_final_head(self);
    return true;
}

/* Each round either changes the phase, reads a head or takes more bytes. True with a head. */
static bool read_head(http1_exchange *self) {
    while (self->phase == PHASE_AWAITING_HEAD) {
        if (self->switch_head)
            return switch_after_upload(self);
        buffer *in = byte_stream_input(stream_of(self));
        self->has_reply_begun |= buffer_size(in) > 0;
        http1_status status =
            buffer_size(in) > 0 ? http1_read_head(&self->reader, in, &self->head) : HTTP1_MORE;
        if (status == HTTP1_MORE) {
            io_status io = read_more(self);
            if (io == IO_WAIT)
                return false;
            if (io != IO_OK)
                fail_try(self, REFUSAL_ORIGIN_CLOSED, byte_stream_error(stream_of(self)));
        } else if (is_left_over(self, status)) {
            self->has_reply_begun = false;
            fail_try(self, REFUSAL_ORIGIN_MALFORMED, "stray bytes on an idle connection");
        } else if (status == HTTP1_HEAD_TOO_LARGE || status == HTTP1_TOO_MANY_FIELDS) {
            fail_try(self, REFUSAL_ORIGIN_HEAD_TOO_LARGE, self->reader.problem);
        } else if (status != HTTP1_OK) {
            fail_try(self, REFUSAL_ORIGIN_MALFORMED, self->reader.problem);
        } else if (self->head.status == 101 &&
                   !upgrade_was_offered(self->plan.req, &self->head.fields)) {
            fail_try(self, REFUSAL_ORIGIN_MALFORMED, "101 to a protocol that was not offered");
        } else if (self->head.status == 101 && self->plan.req->body) {
            self->switch_head = ARENA_NEW(&self->plan.req->arena, http_head);
            *self->switch_head = self->head;
        } else if (!reply_head_is_interim(&self->head)) {
            take_final_head(self);
            return true;
        } else if (++self->interim_count > REPLY_MOST_INTERIM_HEADS) {
            fail_try(self, REFUSAL_ORIGIN_MALFORMED, "too many interim responses");
        } else if (take_interim_head(self)) {
            return true;
        }
    }
    return false;
}

static pull_status exchange_head(origin_exchange *base, http_head **head) {
    http1_exchange *self = CONTAINER_OF(base, http1_exchange, base);
    *head = &self->head;
    bool is_tcp_open = self->plan.req->is_tcp && self->head.status == 101;
    if (is_tcp_open || read_head(self))
        return PULL_READY;
    if (self->phase == PHASE_FAILED)
        return PULL_FAILED;
    if (self->continuing != CONTINUE_DUE) {
        self->reader_waits = true;
        return PULL_WAIT;
    }
    self->continuing = CONTINUE_NOT_OWED;
    self->head = (http_head){.status = 100, .content_length = HTTP_LENGTH_UNKNOWN};
    return PULL_READY;
}

static pull_status peek_tunnel(http1_exchange *self, span *bytes) {
    byte_stream *stream = stream_of(self);
    const body *from_client = self->plan.req->body;
    if (from_client && !from_client->reader)
        task_defer(&self->task);
    io_status io = buffer_size(byte_stream_input(stream)) > 0 ? IO_OK : read_more(self);
    *bytes = buffer_span(byte_stream_input(stream));
    if (io == IO_OK || io == IO_WAIT)
        return io == IO_OK ? PULL_READY : PULL_WAIT;
    if ((io == IO_END || byte_stream_was_cut(stream)) && self->upload.state != UPLOAD_REFUSED)
        return PULL_END;
    cut_reply(self, NULL);
    return PULL_FAILED;
}

static pull_status exchange_peek(origin_exchange *base, span *bytes) {
    http1_exchange *self = CONTAINER_OF(base, http1_exchange, base);
    if (self->phase == PHASE_TUNNEL)
        return peek_tunnel(self, bytes);
    while (self->phase == PHASE_BODY) {
        byte_stream *stream = stream_of(self);
        http1_status status = http1_read_body(&self->reader, byte_stream_input(stream), bytes);
        if (status == HTTP1_OK)
            return PULL_READY;
        io_status io = status == HTTP1_MORE ? read_more(self) : IO_FAILED;
        if (io == IO_WAIT)
            return PULL_WAIT;
        if (status == HTTP1_END || (io == IO_END && self->reader.framing == HTTP1_UNTIL_CLOSE))
            finish_reply(self);
        else if (io != IO_OK)
            cut_reply(self,
                      status == HTTP1_MORE ? byte_stream_error(stream) : self->reader.problem);
    }
    return self->phase == PHASE_DONE ? PULL_END : PULL_FAILED;
}

static void exchange_consume(origin_exchange *base, size_t size) {
    http1_exchange *self = CONTAINER_OF(base, http1_exchange, base);
    buffer *in = byte_stream_input(stream_of(self));
    if (self->phase == PHASE_TUNNEL) {
        buffer_consume(in, size);
        return;
    }
    http1_consume_body(&self->reader, in, size);
    if (http1_body_is_done(&self->reader))
        finish_reply(self);
}

static void exchange_close(origin_exchange *base) {
    http1_exchange *self = CONTAINER_OF(base, http1_exchange, base);
    if (self->phase == PHASE_TUNNEL && self->upload.state != UPLOAD_SENT)
        cut_reply(self, NULL);
    hang_up(self);
    if (self->plan.req->body)
        self->plan.req->body->reader = NULL;
    task_cancel(&self->task);
    timer_stop(&self->deadline);
}

origin_exchange *http1_exchange_start(const exchange_plan *plan) {
    static const origin_exchange_methods methods = {exchange_head, exchange_peek, exchange_consume,
                                                    exchange_close};
    http1_exchange *self = ARENA_NEW(&plan->req->arena, http1_exchange);
    self->base.methods = &methods;
    self->plan = *plan;
    self->stall_timeout_ms = plan->upstream->pool.response_timeout_ms;
    task_init(&self->task, plan->req->loop, exchange_run);
    timer_init(&self->deadline, plan->req->loop, exchange_expired);
    get_connection(self);
    return &self->base;
}
