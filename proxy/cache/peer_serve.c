#include "proxy/cache/peer_serve.h"

#include "proxy/cache/key.h"
#include "proxy/cache/transaction.h"
#include "proxy/message/refusal.h"
#include "proxy/peers/client.h"

/* Lies in the request's arena. */
typedef struct peer_reply {
    http_reply reply;
    cache_transaction *transaction;
    peer_answer *answer;
    loop_timer disk_wait;
    bool is_disk_late;
} peer_reply;

static peer_result result_of(const cache_transaction *transaction) {
    const disposition *report = &transaction->report;
    if (report->outcome == OUTCOME_NOT_CACHED)
        return PEER_ABSENT;

    /* Only this proxy may be cut off from the origin, so the asker should try for itself. */
    if (report->outcome == OUTCOME_STALE_IF_ERROR)
        return report->origin_status == 504 ? PEER_ORIGIN_TIMEOUT : PEER_ORIGIN_FAILED;
    if (transaction->reply.is_local) {
        const request *sent = transaction->clone ? transaction->clone : transaction->lookup.req;
        return sent->refusal == REFUSAL_ORIGIN_TIMEOUT ? PEER_ORIGIN_TIMEOUT : PEER_ORIGIN_FAILED;
    }
    bool is_own_fetch = report->outcome == OUTCOME_MISS || report->outcome == OUTCOME_REVALIDATED;
    return is_own_fetch && !report->peer.is_hit ? PEER_FETCHED : PEER_HIT;
}

static void on_disk_late(loop_timer *disk_wait) {
    peer_reply *self = CONTAINER_OF(disk_wait, peer_reply, disk_wait);
    self->is_disk_late = true;
    body_wake(&self->reply.body);
}

/* A slow disk must cost the asker no more than a silent peer would. */
static bool has_waited_out_disk(peer_reply *self) {
    transaction_state state = self->transaction->state;
    if (state != TRANSACTION_LOOK_UP && state != TRANSACTION_PROBE) {
        timer_stop(&self->disk_wait);
        self->is_disk_late = false;
    } else if (!self->is_disk_late && !timer_is_set(&self->disk_wait)) {
        timer_set(&self->disk_wait, PEER_SILENCE_MS);
    }
    return self->is_disk_late;
}

static pull_status pull_head(http_reply *reply, http_head **head) {
    peer_reply *self = CONTAINER_OF(reply, peer_reply, reply);
    cache_transaction *transaction = self->transaction;
    transaction->reply.body.reader = reply->body.reader;
    if (reply_head(&transaction->reply, head) != PULL_READY) {
        if (!has_waited_out_disk(self))
            return PULL_WAIT;
        self->answer->result = PEER_BUSY;
    } else if (reply_head_is_interim(*head)) {
        self->answer->result = PEER_FETCHED;
    } else {
        timer_stop(&self->disk_wait);
        self->answer->result = result_of(transaction);
        self->answer->age_fraction_ms = transaction->report.peer.age_fraction_ms;
    }
    if (!peer_answer_has_head(self->answer))
        *head = NULL;
    return PULL_READY;
}

static void close_reply(http_reply *reply) {
    peer_reply *self = CONTAINER_OF(reply, peer_reply, reply);
    timer_stop(&self->disk_wait);
    reply_close(&self->transaction->reply);
}

static pull_status peek(body *outer, span *bytes) {
    body *source = &CONTAINER_OF(outer, peer_reply, reply.body)->transaction->reply.body;
    pull_status status = body_peek(source, bytes);
    outer->trailers = source->trailers;
    return status;
}

static void consume(body *outer, size_t size) {
    body_consume(&CONTAINER_OF(outer, peer_reply, reply.body)->transaction->reply.body, size);
}

http_reply *peer_serve(cache_worker *per_worker, request *req, const cache_route_options *options,
                       const peer_query *query, peer_answer *answer) {
    static const reply_methods of_reply = {pull_head, close_reply};
    static const body_methods of_body = {peek, consume};
    answer->purge_digest = purger_digest(per_worker->shared_cache->purges);
    http_reply *inner = cache_serve(per_worker, req, options);
    cache_transaction *transaction = CONTAINER_OF(inner, cache_transaction, reply);
    if (transaction->state != TRANSACTION_LOOK_UP ||
        !span_equal(key_name_for_peers(req, transaction->lookup.name), query->name)) {
        reply_close(inner);
        answer->result = PEER_OTHER_CONFIG;
        return NULL;
    }
    transaction->lookup.control.only_if_cached |= query->is_cached_only;

    peer_reply *self = ARENA_NEW(&req->arena, peer_reply);
    self->reply = (http_reply){.methods = &of_reply, .body.methods = &of_body};
    self->transaction = transaction;
    self->answer = answer;
    timer_init(&self->disk_wait, req->loop, on_disk_late);
    return &self->reply;
}
