#include "proxy/origin/fetch.h"

#include "base/telemetry/metrics.h"
#include "proxy/message/local_reply.h"
#include "proxy/origin/http1_exchange.h"
#include "proxy/origin/http2_exchange.h"

enum { LOOKUP_POLL_MS = 5 };

METRIC_COUNTER(retries, METRICS_PROXY, "tlsfarm_origin_retries_total",
               "Requests tried again on another connection.");
METRIC_HISTOGRAM(head_time, METRICS_PROXY, "tlsfarm_origin_response_seconds",
                 "From the start of a fetch to the head of the origin's answer.");

/* With neither `exchange` nor `error`, it waits for an origin's name to be looked up, or between
 * two rounds of tries. */
typedef struct fetch {
    http_reply reply;
    exchange_plan plan;
    origin_exchange *exchange; /* the present try */
    http_reply *error;         /* once there is no try left */
    loop_timer pause;
    uint64_t started_us;
    pool_history history;
    size_t avoided_count; /* the first in `history`, which the caller has ruled out */
    uint64_t tries_used;
    try_failure last_server_failure;
    body_replay replay;
    bool was_declined;      /* by some server, at some time */
    bool merits_next_round; /* by what a server did in this round */
    unsigned round;
} fetch;

static uint64_t now_ms(const fetch *self) {
    return loop_now_ms(self->plan.req->loop);
}

static void note_attempt(const fetch *self) {
    request *req = self->plan.req;
    req->attempt = ARENA_NEW(&req->arena, origin_attempt);
    req->attempt->address =
        arena_copy(&req->arena, span_of(origin_server_format(self->plan.server).text));
    req->attempt->started_us = self->started_us;
}

static void note_attempt_end(const fetch *self) {
    request *req = self->plan.req;
    if (req->attempt && req->attempt->ended_us == 0)
        req->attempt->ended_us = loop_now_us(req->loop);
}

static void fetch_give_up(fetch *self, refusal reason, const char *cause) {
    note_attempt_end(self);
    self->error = refusal_reply(self->plan.req, reason, cause);
    self->reply.is_local = true;
}

static void fetch_start_try(fetch *self) {
    exchange_plan *plan = &self->plan;
    plan->server->per_worker[plan->worker->index].last_turn = ++plan->worker->choice_count;
    if (self->history.count > self->avoided_count || plan->needs_new_connection ||
        self->was_declined || self->round > 0)
        metric_add(&retries, 1);
    if (plan->upstream->is_logged)
        note_attempt(self);
    bool is_http2 = plan->upstream->pool.protocol == ORIGIN_PROTOCOL_HTTP2 && !plan->req->is_tcp;
    self->exchange = is_http2 ? http2_exchange_start(plan) : http1_exchange_start(plan);
}

/* Every server has been tried. */
static void fetch_end_round(fetch *self) {
    bool has_tries = self->tries_used < self->plan.upstream->pool.tries;
    uint64_t pause_ms = self->merits_next_round && has_tries ? retry_pause_ms(self->round++) : 0;
    if (pause_ms == 0) {
        fetch_give_up(self, self->last_server_failure.reason, self->last_server_failure.cause);
        return;
    }
    self->merits_next_round = false;
    self->history.count = self->avoided_count;
    timer_set(&self->pause, pause_ms);
}

static pool_verdict fetch_choose_server(fetch *self) {
    exchange_plan *plan = &self->plan;
    const upstream *to = plan->upstream;
    span key =
        to->pool.hash.source ? template_expand(&to->pool.hash, plan->req, PLACE_KEY) : SPAN("");
    return key.size > 0
               ? pool_choose_by_hash(&to->members, &self->history, key, now_ms(self), &plan->server)
               : pool_choose(&to->members, &self->history, plan->worker->index, now_ms(self),
                             &plan->server);
}

/* This is no refusal of a client's request, so it is neither counted nor logged as one. */
static void fetch_find_no_other(fetch *self) {
    self->error = local_reply_error(self->plan.req, 502, "destination_unavailable",
                                    "no other origin is left");
    self->reply.is_local = true;
}

/* Starts the next try, gives up, or waits for a name. */
static void fetch_choose(fetch *self) {
    const upstream *to = self->plan.upstream;
    pool_verdict verdict = POOL_EXHAUSTED;
    if (self->tries_used < to->pool.tries && self->history.count < POOL_MOST_TRIES)
        verdict = fetch_choose_server(self);
    if (verdict == POOL_CHOSEN)
        fetch_start_try(self);
    else if (self->history.count > self->avoided_count)
        fetch_end_round(self);
    else if (self->avoided_count > 0)
        fetch_find_no_other(self);
    else if (verdict == POOL_EXHAUSTED)
        fetch_give_up(self, REFUSAL_ORIGINS_DOWN, NULL);
    else if (verdict == POOL_LOOKING_UP &&
             now_ms(self) < self->started_us / 1000 + to->pool.connect_timeout_ms)
        timer_set(&self->pause, LOOKUP_POLL_MS);
    else
        fetch_give_up(self, REFUSAL_ORIGIN_UNRESOLVED, to->members.items[0]->url.text);
}

static void fetch_end_pause(loop_timer *timer) {
    fetch *self = CONTAINER_OF(timer, fetch, pause);
    fetch_choose(self);
    if (!timer_is_set(timer))
        body_wake(&self->reply.body);
}

static void fetch_avoid_server(fetch *self, try_failure *failure) {
    request *req = self->plan.req;
    origin_server *server = self->plan.server;
    failure->cause =
        arena_printf(&req->arena, "%s: %s", origin_server_format(server).text, failure->cause).data;
    self->last_server_failure = *failure;
    self->history.tried[self->history.count++] = server;
}

static void fetch_note_server_failure(fetch *self, try_failure *failure) {
    origin_server *server = self->plan.server;
    const char *cause = failure->cause ? failure->cause : refusal_details(failure->reason);
    fetch_avoid_server(self, failure);
    self->merits_next_round |= retry_awaits_restart(failure, server->goaway_ms, now_ms(self));
    /* A failed prefetch must not take a server from real requests. */
    if (!self->plan.req->is_speculative)
        origin_server_note_failure(server, &self->plan.upstream->pool, cause, now_ms(self));
}

/* Servers close connections as a matter of routine, so the first time any server may be next. */
static void fetch_note_declined(fetch *self, try_failure *failure) {
    if (self->was_declined) {
        fetch_avoid_server(self, failure);
        self->merits_next_round = true;
    }
    self->was_declined = true;
}

static void fetch_end_failed_try(fetch *self) {
    try_failure failure = self->exchange->failure;
    self->exchange->methods->close(self->exchange);
    self->exchange = NULL;

    retry_verdict verdict = retry_judge(&failure, self->plan.req->head.method);
    if (verdict.blames_server)
        fetch_note_server_failure(self, &failure);
    if (verdict.was_declined)
        fetch_note_declined(self, &failure);
    if (verdict.was_stale && failure.reason == REFUSAL_ORIGIN_CLOSED)
        failure.cause = "an idle connection was closed just as it was reused";
    self->tries_used += verdict.uses_a_try;
    self->plan.needs_new_connection |= verdict.was_stale;
    if (verdict.may_retry)
        fetch_choose(self);
    else
        fetch_give_up(self, failure.reason, failure.cause);
}

static void fetch_take_final_head(fetch *self, http_head *head) {
    request *req = self->plan.req;
    origin_server_note_success(self->plan.server);
    if (!req->is_tcp)
        metric_observe_us(&head_time, loop_now_us(req->loop) - self->started_us);
    if (req->attempt) {
        req->attempt->status = head->status;
        req->attempt->head_us = loop_now_us(req->loop);
    }
    if (head->status != 101)
        request_date_reply(req, &head->fields);
}

static pull_status fetch_head(http_reply *reply, http_head **head) {
    fetch *self = CONTAINER_OF(reply, fetch, reply);
    while (self->exchange) {
        pull_status status = self->exchange->methods->head(self->exchange, head);
        if (status == PULL_READY && !reply_head_is_interim(*head))
            fetch_take_final_head(self, *head);
        if (status != PULL_FAILED)
            return status;
        fetch_end_failed_try(self);
    }
    return self->error ? reply_head(self->error, head) : PULL_WAIT;
}

static pull_status fetch_peek(body *source, span *bytes) {
    fetch *self = CONTAINER_OF(source, fetch, reply.body);
    if (self->error)
        return body_peek(&self->error->body, bytes);
    pull_status status = self->exchange->methods->peek(self->exchange, bytes);
    if (status == PULL_END || status == PULL_FAILED)
        note_attempt_end(self);
    return status;
}

static void fetch_consume(body *source, size_t size) {
    fetch *self = CONTAINER_OF(source, fetch, reply.body);
    if (self->error)
        body_consume(&self->error->body, size);
    else
        self->exchange->methods->consume(self->exchange, size);
}

static void fetch_close(http_reply *reply) {
    fetch *self = CONTAINER_OF(reply, fetch, reply);
    if (self->exchange)
        self->exchange->methods->close(self->exchange);
    timer_stop(&self->pause);
    body_replay_free(&self->replay);
}

static fetch *fetch_create(origin_worker *worker, const upstream *to, request *req) {
    static const reply_methods methods = {fetch_head, fetch_close};
    static const body_methods content_methods = {fetch_peek, fetch_consume};
    fetch *self = ARENA_NEW(&req->arena, fetch);
    self->reply = (http_reply){.methods = &methods, .body.methods = &content_methods};
    self->plan = (exchange_plan){.worker = worker,
                                 .upstream = to,
                                 .req = req,
                                 .reply_body = &self->reply.body,
                                 .replay = &self->replay};
    self->started_us = loop_now_us(req->loop);
    timer_init(&self->pause, req->loop, fetch_end_pause);
    return self;
}

http_reply *origin_fetch(origin_worker *worker, const upstream *to, request *req) {
    fetch *self = fetch_create(worker, to, req);
    fetch_choose(self);
    return &self->reply;
}

http_reply *origin_fetch_avoiding(origin_worker *worker, const upstream *to, request *req,
                                  const pool_history *avoided) {
    fetch *self = fetch_create(worker, to, req);
    self->history = *avoided;
    self->avoided_count = avoided->count;
    fetch_choose(self);
    return &self->reply;
}

const origin_server *origin_fetch_server(http_reply *reply) {
    return CONTAINER_OF(reply, fetch, reply)->plan.server;
}
