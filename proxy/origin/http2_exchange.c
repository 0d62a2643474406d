/* The connection's task moves the frames. The exchange adds what a request needs beyond a stream:
 * timeouts, Expect, and a body that can be sent again. */
#include "proxy/origin/http2_exchange.h"

#include "proxy/origin/counters.h"
#include "proxy/origin/dial.h"
#include "proxy/origin/dropped_call.h"
#include "proxy/origin/forward.h"
#include "proxy/origin/http2_client.h"
#include "proxy/origin/http2_pool.h"

#include <errno.h>

typedef struct http2_exchange {
    origin_exchange base;
    exchange_plan plan;
    http2_client_stream stream;
    body upload; /* the replay, with the trailers that may pass */
    http_fields upload_trailers;
    loop_task task;
    loop_timer deadline;
    uint64_t stall_timeout_ms;
    continue_state continuing;
    bool awaits_goaway, has_awaited_goaway;
    bool was_cut;
} http2_exchange;

/* ---- The request ---- */

static pull_status upload_peek(body *source, span *bytes) {
    http2_exchange *self = CONTAINER_OF(source, http2_exchange, upload);
    pull_status status = body_peek(&self->plan.replay->body, bytes);
    if (status == PULL_END)
        self->upload_trailers =
            forward_trailers(self->plan.req, &self->plan.upstream->request_headers);
    return status;
}

static void upload_consume(body *source, size_t size) {
    body_consume(&CONTAINER_OF(source, http2_exchange, upload)->plan.replay->body, size);
}

/* Runs when the upload has news. A body that is too large to keep pauses until the origin has had
 * its chance to decline the request. */
static void exchange_run(loop_task *task) {
    http2_exchange *self = CONTAINER_OF(task, http2_exchange, task);
    http2_client_stream *stream = &self->stream;
    body_replay *replay = self->plan.replay;
    if (!stream->session || stream->may_be_dropped)
        return;
    if (replay->is_full && stream->is_confirmed)
        body_replay_release(replay);
    else if (replay->is_full)
        http2_client_confirm(stream);
    http2_client_stream_resume(stream);
}

static void prepare_upload(http2_exchange *self) {
    static const body_methods methods = {upload_peek, upload_consume};
    const exchange_plan *plan = &self->plan;
    if (!plan->replay->source)
        body_replay_init(plan->replay, plan->req->body, &plan->worker->large_replays);
    body_replay_rewind(plan->replay, &self->task);
    self->upload = (body){&methods, &self->task, &self->upload_trailers};
    self->stream.upload = &self->upload;
    if (http_fields_find(&plan->req->head.fields, HTTP_EXPECT))
        self->continuing = CONTINUE_AWAITED;
}

static bool offers_websocket(const request *req) {
    for (span rest = req->upgrade, protocol; http_list_next(&rest, &protocol);)
        if (span_equal_nocase(span_cut(&protocol, '/'), SPAN("websocket")))
            return true;
    return false;
}

static void send_request(http2_exchange *self) {
    const exchange_plan *plan = &self->plan;
    request *req = plan->req;
    http2_client_stream *stream = &self->stream;
    stream->arena = &req->arena;
    stream->limits = &plan->upstream->head_limits;
    stream->reply_body = plan->reply_body;
    stream->request = forward_head(req, &plan->upstream->request_headers);
    stream->is_grpc = req->is_long_lived = grpc_is_call(req);
    stream->accepts_trailers = req->accepts_trailers || stream->is_grpc;
    if (stream->is_grpc) /* the service would see it among the call's metadata */
        stream->request.content_length = HTTP_LENGTH_UNKNOWN;
    if (req->body)
        prepare_upload(self);

    /* Any other upgrade is only an offer, and the request is served without it. */
    if (offers_websocket(req))
        http2_client_stream_abort(stream, REFUSAL_ORIGIN_NO_WEBSOCKET, NULL);
    else if (!http2_pool_add(plan->worker, plan->server, &plan->upstream->pool, req, stream))
        http2_client_stream_abort(stream, dial_refusal(errno), strerror(errno));
}

/* ---- Time ---- */

/* Like a WebSocket's handshake, a gRPC request that is whole must get its head in the usual time.
 */
static bool is_like_tunnel(const http2_exchange *self) {
    const http2_client_stream *stream = &self->stream;
    return stream->is_grpc && (stream->has_final_head || !stream->upload_ended);
}

/* Whether the delay is the origin's, and not that of a client that sends or reads slowly. */
static bool is_origin_late(http2_exchange *self) {
    http2_client_stream *stream = &self->stream;
    span bytes;
    bool awaits_client = stream->upload_waits && !self->plan.replay->is_full;
    return stream->id != 0 && !awaits_client &&
           http2_client_stream_peek(stream, &bytes) == PULL_WAIT;
}

/* Which limit applies may change meanwhile, so the timer never runs for longer than the shorter. */
static void set_deadline(http2_exchange *self, uint64_t left_ms) {
    const upstream *to = self->plan.upstream;
    if (self->stream.is_grpc)
        left_ms = MIN(left_ms, MIN(to->pool.response_timeout_ms, to->tunnel_timeout_ms));
    timer_set(&self->deadline, self->continuing == CONTINUE_AWAITED ? CONTINUE_WAIT_MS : left_ms);
}

static void exchange_expired(loop_timer *deadline) {
    http2_exchange *self = CONTAINER_OF(deadline, http2_exchange, deadline);
    http2_client_stream *stream = &self->stream;
    if (self->awaits_goaway) {
        self->has_awaited_goaway = true;
        body_wake(self->plan.reply_body);
    }
    if (!stream->session || stream->has_ended)
        return;
    if (self->continuing == CONTINUE_AWAITED && stream->id != 0) {
        self->continuing = CONTINUE_DUE;
        body_wake(self->plan.reply_body);
    }
    bool is_tunnel = is_like_tunnel(self);
    uint64_t limit_ms = is_tunnel ? self->plan.upstream->tunnel_timeout_ms : self->stall_timeout_ms;
    uint64_t silent_ms = loop_now_ms(deadline->loop) - stream->active_ms;
    if (silent_ms < limit_ms) {
        set_deadline(self, limit_ms - silent_ms);
    } else if (is_tunnel) {
        http2_client_stream_abort(stream, REFUSAL_SILENT_CALL, NULL);
    } else if (!is_origin_late(self)) {
        set_deadline(self, limit_ms);
    } else {
        http2_client_suspect(stream);
        http2_client_stream_abort(stream, REFUSAL_ORIGIN_TIMEOUT,
                                  stream->has_final_head
                                      ? "it stalled for longer than pool.response_timeout"
                                      : "no answer in time");
    }
}

/* ---- The reply ---- */

/* The length in the head decides how the reply is framed for the client. */
static void settle_length(const http2_exchange *self, http_head *head) {
    const http2_client_stream *stream = &self->stream;
    const request *req = self->plan.req;
    if (!http_status_allows_body(head->status) || span_equal(req->head.method, SPAN("HEAD")))
        return;
    if (stream->has_ended && stream->trailers.count == 0)
        head->content_length = buffer_size(&stream->received);
    else if (head->content_length == 0 ||
             (req->head.version != HTTP_2 && http_fields_find(&head->fields, HTTP_TRAILER)))
        head->content_length = HTTP_LENGTH_UNKNOWN; /* or trailers would have no place */
}

static void take_final_head(http2_exchange *self, http_head *head) {
    self->continuing = CONTINUE_NOT_OWED;
    if (self->stream.upload)
        body_replay_release(self->plan.replay);
    settle_length(self, head);
    if (http_type_is_event_stream(http_fields_get(&head->fields, HTTP_CONTENT_TYPE)))
        self->stall_timeout_ms =
            MAX(self->stall_timeout_ms, self->plan.upstream->tunnel_timeout_ms);
}

/* False for a 100 that nobody waits for. */
static bool take_interim_head(http2_exchange *self, const http_head *head) {
    bool is_wanted = head->status != 100 || self->continuing != CONTINUE_NOT_OWED;
    if (head->status == 100)
        self->continuing = CONTINUE_NOT_OWED;
    return is_wanted;
}

static void take_failure(http2_exchange *self) {
    try_failure *failure = &self->base.failure;
    *failure = self->stream.failure;
    if (self->plan.replay->is_released && failure->progress != TRY_ANSWERED)
        failure->progress = TRY_BODY_SENT;
    /* Only one try is free of blame. The next may again be on a connection that others have used.
     */
    failure->was_reused &= !self->plan.needs_new_connection;
}

/* For a call that may have been dropped. PULL_READY passes its cancellation on. */
static pull_status judge_cancellation(http2_exchange *self) {
    if (self->plan.replay->is_released)
        return PULL_READY;
    if (self->stream.was_dropped) {
        self->stream.failure =
            (try_failure){REFUSAL_ORIGIN_DECLINED, "it is shutting down", TRY_NOT_SENT, false};
        return PULL_FAILED;
    }
    if (!self->awaits_goaway)
        timer_set(&self->deadline, DROPPED_CALL_WAIT_MS);
    self->awaits_goaway = true;
    return self->has_awaited_goaway ? PULL_READY : PULL_WAIT;
}

static pull_status exchange_head(origin_exchange *base, http_head **head) {
    http2_exchange *self = CONTAINER_OF(base, http2_exchange, base);
    pull_status status;
    while ((status = http2_client_stream_head(&self->stream, head)) == PULL_READY &&
           reply_head_is_interim(*head))
        if (take_interim_head(self, *head))
            return PULL_READY;
    if (status == PULL_READY && self->stream.may_be_dropped)
        status = judge_cancellation(self);
    if (status == PULL_READY) {
        take_final_head(self, *head);
    } else if (status == PULL_FAILED) {
        take_failure(self);
    } else if (self->continuing == CONTINUE_DUE) {
        self->continuing = CONTINUE_NOT_OWED;
        *head = ARENA_NEW(&self->plan.req->arena, http_head);
        **head = (http_head){.status = 100, .content_length = HTTP_LENGTH_UNKNOWN};
        return PULL_READY;
    }
    return status;
}

static void note_cut_reply(http2_exchange *self) {
    const try_failure *failure = &self->stream.failure;
    request *req = self->plan.req;
    self->was_cut = true;
    if (req->refusal == REFUSAL_NONE)
        req->refusal = failure->reason;
    if (failure->cause && failure->reason != REFUSAL_ORIGIN_CANCELLED)
        origin_count_cut_reply(self->plan.server, failure->cause);
}

static pull_status exchange_peek(origin_exchange *base, span *bytes) {
    http2_exchange *self = CONTAINER_OF(base, http2_exchange, base);
    pull_status status = http2_client_stream_peek(&self->stream, bytes);
    if (status == PULL_FAILED && !self->was_cut)
        note_cut_reply(self);
    return status;
}

static void exchange_consume(origin_exchange *base, size_t size) {
    http2_client_stream_consume(&CONTAINER_OF(base, http2_exchange, base)->stream, size);
}

static void exchange_close(origin_exchange *base) {
    http2_exchange *self = CONTAINER_OF(base, http2_exchange, base);
    http2_client_stream_close(&self->stream);
    self->plan.server->active--;
    if (self->stream.upload)
        self->plan.replay->body.reader = self->plan.replay->source->reader = NULL;
    task_cancel(&self->task);
    timer_stop(&self->deadline);
}

origin_exchange *http2_exchange_start(const exchange_plan *plan) {
    static const origin_exchange_methods methods = {exchange_head, exchange_peek, exchange_consume,
                                                    exchange_close};
    http2_exchange *self = ARENA_NEW(&plan->req->arena, http2_exchange);
    self->base.methods = &methods;
    self->plan = *plan;
    self->stall_timeout_ms = plan->upstream->pool.response_timeout_ms;
    task_init(&self->task, plan->req->loop, exchange_run);
    timer_init(&self->deadline, plan->req->loop, exchange_expired);
    plan->server->active++;
    send_request(self);
    set_deadline(self, self->stall_timeout_ms);
    return &self->base;
}
