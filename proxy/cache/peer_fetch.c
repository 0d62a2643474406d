#include "proxy/cache/peer_fetch.h"

#include "base/telemetry/metrics.h"
#include "dcache/purges.h"
#include "proxy/cache/invalidation.h"
#include "proxy/cache/key.h"
#include "proxy/cache/refetch.h"
#include "proxy/message/refusal.h"
#include "proxy/origin/fetch.h"
#include "proxy/peers/client.h"

/* For rounding in the clocks of two proxies. */
#define AGE_SLACK_MS 2

METRIC_COUNTER_BY(asked, METRICS_PROXY, "tlsfarm_cache_peer_requests_total",
                  "Requests that this proxy sent to its peers, by what came of them.", "result",
                  peer_result_names);

/* Lies in the request's arena. It pulls from `exchange` until it has a `substitute`. */
typedef struct farm_fetch {
    http_reply reply;
    cache_worker *per_worker;
    const cache_lookup *lookup;
    peer_query query;
    uint64_t peer_ids[FORMER_OWNERS_MOST];
    size_t peer_count, peers_asked;
    uint64_t asked_us;
    peer_exchange exchange;
    peer_report report;

    body_refetch *refetch; /* NULL if the body came with its head, or cannot be fetched again */
    byte_range part;       /* of the whole body, that the peer is sending */
    span peeked;
    bool is_trying_refetch; /* a slow peer is kept until the refetch has given a byte */

    http_reply *origin;
    body *substitute; /* the origin's or the refetch's */
    loop_task wake;   /* what that wakes; it passes that on to the reply's reader */
} farm_fetch;

static void on_wake(loop_task *wake) {
    body_wake(&CONTAINER_OF(wake, farm_fetch, wake)->reply.body);
}

static void substitute(farm_fetch *self, body *source) {
    self->substitute = source;
    source->reader = &self->wake;
}

static void ask_next_peer(farm_fetch *self) {
    request *req = self->lookup->req;
    self->asked_us = loop_now_us(req->loop);
    peer_exchange_start(&self->exchange, self->per_worker->peers,
                        self->peer_ids[self->peers_asked++], req, &self->query, &self->reply.body);
}

static void go_past_peer(farm_fetch *self, peer_result result) {
    metric_add_at(&asked, result, 1);
    peer_exchange_close(&self->exchange);
    if (result != PEER_FAILED && self->peers_asked < self->peer_count) {
        ask_next_peer(self);
        return;
    }
    request *req = self->lookup->req;
    self->origin = /* the client has waited out the origin once already */
        result == PEER_ORIGIN_TIMEOUT
            ? refusal_reply(req, REFUSAL_ORIGIN_TIMEOUT, "a peer waited for it")
            : origin_fetch(self->per_worker->origins, self->lookup->options->upstream, req);
    self->reply.is_local = result == PEER_ORIGIN_TIMEOUT;
    substitute(self, &self->origin->body);
}

/* ---- Taking a peer's answer ---- */

/* Whether the peer's object may be from before a write or a purge that had reached this proxy when
 * it asked, but not the peer. Those that come later are caught like any fetch in flight. */
static bool is_outdated(const farm_fetch *self, const http_head *head) {
    const cache *shared_cache = self->per_worker->shared_cache;
    const peer_answer *answer = &self->exchange.answer;
    int64_t age_ms = freshness_age_field_s(&head->fields) * 1000 + answer->age_fraction_ms;
    int64_t fetched_ms = (int64_t)(self->asked_us / 1000) - age_ms - AGE_SLACK_MS;
    int64_t written_ms = (int64_t)invalidation_heard_ms(shared_cache, self->lookup);
    if (written_ms > 0 && written_ms >= fetched_ms)
        return true;
    if (answer->purge_digest != PURGE_DIGEST_NONE &&
        answer->purge_digest == purger_digest(shared_cache->purges))
        return false;
    variant object = {.stamp = purger_stamp_at(shared_cache->purges, fetched_ms),
                      .tags = variant_tags(&self->lookup->req->arena, &head->fields)};
    return purger_judge(shared_cache->purges, self->lookup, &object) != PURGE_CLEAR;
}

static void prepare_refetch(farm_fetch *self, const http_head *head) {
    http_head whole = *head;
    self->part = (byte_range){0, head->content_length};
    if (head->status == 206) {
        whole.status = 200;
        if (!range_read_content_range(http_fields_get(&head->fields, HTTP_CONTENT_RANGE),
                                      &self->part, &whole.content_length))
            return;
    }
    self->refetch =
        refetch_prepare(self->per_worker, self->lookup->options, self->lookup->req, &whole);
}

static void note_attempt(const farm_fetch *self, unsigned status) {
    request *req = self->lookup->req;
    const cache_peer *peer = peer_roster_find(peer_client_roster(self->per_worker->peers),
                                              self->peer_ids[self->peers_asked - 1]);
    req->attempt = ARENA_NEW(&req->arena, origin_attempt);
    *req->attempt = (origin_attempt){
        .address =
            arena_copy(&req->arena, peer ? span_of(address_format(&peer->at).text) : SPAN("")),
        .status = status,
        .started_us = self->asked_us,
        .head_us = loop_now_us(req->loop)};
}

static void accept_answer(farm_fetch *self, const http_head *head) {
    const peer_answer *answer = &self->exchange.answer;
    metric_add_at(&asked, answer->result, 1);
    self->report = (peer_report){.is_hit = answer->result == PEER_HIT,
                                 .is_fetched = answer->result == PEER_FETCHED,
                                 .age_fraction_ms = answer->age_fraction_ms};
    if (!self->exchange.has_ended)
        prepare_refetch(self, head);
    if (self->lookup->options->upstream->is_logged)
        note_attempt(self, head->status);
}

/* ---- The reply ---- */

static pull_status pull_head(http_reply *reply, http_head **head) {
    farm_fetch *self = CONTAINER_OF(reply, farm_fetch, reply);
    while (!self->origin) {
        pull_status status = peer_exchange_head(&self->exchange, head);
        if (status == PULL_WAIT || (status == PULL_READY && reply_head_is_interim(*head)))
            return status;
        peer_result result = self->exchange.answer.result;
        if (status == PULL_READY && result == PEER_HIT && is_outdated(self, *head))
            result = PEER_OUTDATED;
        if (result == PEER_HIT || result == PEER_FETCHED) {
            accept_answer(self, *head);
            return PULL_READY;
        }
        go_past_peer(self, result);
    }
    pull_status status = reply_head(self->origin, head);
    reply->is_local |= self->origin->is_local;
    return status;
}

static pull_status peek_peer(farm_fetch *self, span *bytes) {
    pull_status status = peer_exchange_peek(&self->exchange, &self->peeked);
    *bytes = self->peeked;
    if (status == PULL_END && self->exchange.trailers.count > 0)
        self->reply.body.trailers = &self->exchange.trailers;
    return status;
}

static pull_status peek(body *outer, span *bytes) {
    farm_fetch *self = CONTAINER_OF(outer, farm_fetch, reply.body);
    if (!self->substitute) {
        pull_status status = peek_peer(self, bytes);
        self->is_trying_refetch = status == PULL_WAIT && self->exchange.is_slow;
        if (!self->refetch || (status != PULL_FAILED && !self->is_trying_refetch))
            return status;
        substitute(self, refetch_start(self->refetch, self->part));
    }
    pull_status status = body_peek(self->substitute, bytes);
    if (self->is_trying_refetch && status == PULL_FAILED) {
        refetch_close(self->refetch);
        self->refetch = NULL;
        self->substitute = NULL;
        return peek_peer(self, bytes);
    }
    if (self->is_trying_refetch && status != PULL_WAIT) {
        self->is_trying_refetch = false;
        peer_exchange_close(&self->exchange);
    }
    outer->trailers = self->substitute->trailers;
    return status;
}

static void consume(body *outer, size_t size) {
    farm_fetch *self = CONTAINER_OF(outer, farm_fetch, reply.body);
    if (self->substitute) {
        body_consume(self->substitute, size);
        return;
    }
    if (self->refetch)
        refetch_note_sent(self->refetch, span_first(self->peeked, size));
    self->peeked = span_after(self->peeked, size);
    peer_exchange_consume(&self->exchange, size);
}

static void close_reply(http_reply *reply) {
    farm_fetch *self = CONTAINER_OF(reply, farm_fetch, reply);
    peer_exchange_close(&self->exchange);
    if (self->refetch)
        refetch_close(self->refetch);
    if (self->origin)
        reply_close(self->origin);
    task_cancel(&self->wake);
}

static const reply_methods of_reply = {pull_head, close_reply};
static const body_methods of_body = {peek, consume};

/* ---- Choosing whom to ask ---- */

/* A reply of several ranges could not be finished from the origin. */
static bool suits_a_peer(const cache_lookup *lookup) {
    const http_field *range = http_fields_find(&lookup->req->head.fields, HTTP_RANGE);
    return lookup->traits.is_get && !lookup->traits.no_store && !lookup->expects_a_stream &&
           !(range && span_has(range->value, ','));
}

http_reply *peer_fetch(cache_worker *per_worker, const cache_lookup *lookup, bool has_copy) {
    request *req = lookup->req;
    if (!per_worker->peers || !suits_a_peer(lookup))
        return origin_fetch(per_worker->origins, lookup->options->upstream, req);

    farm_fetch *self = ARENA_NEW(&req->arena, farm_fetch);
    const peer_roster *roster = peer_client_roster(per_worker->peers);
    span name = key_name_for_peers(req, lookup->name);
    const cache_peer *owner = peer_roster_owner(roster, name);
    if (owner && !req->is_from_peer)
        self->peer_ids[self->peer_count++] = owner->id;
    else if (!owner && !has_copy)
        self->peer_count = peer_roster_former_owners(roster, name, (int64_t)loop_now_ms(req->loop),
                                                     self->peer_ids);
    if (self->peer_count == 0)
        return origin_fetch(per_worker->origins, lookup->options->upstream, req);

    self->reply = (http_reply){.methods = &of_reply, .body.methods = &of_body};
    self->per_worker = per_worker;
    self->lookup = lookup;
    self->query = (peer_query){
        .name = name, .route_digest = lookup->options->route_digest, .is_cached_only = !owner};
    task_init(&self->wake, req->loop, on_wake);
    ask_next_peer(self);
    return &self->reply;
}

peer_report peer_fetch_report(const http_reply *reply) {
    return reply->methods == &of_reply ? CONTAINER_OF(reply, farm_fetch, reply)->report
                                       : (peer_report){0};
}
