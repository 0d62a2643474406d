/* Answers requests for cache.h: runs a transaction's steps as its reply is pulled. */
#include "base/core/clock.h"
#include "proxy/cache/cache.h"
#include "proxy/cache/invalidation.h"
#include "proxy/cache/key.h"
#include "proxy/cache/miss.h"
#include "proxy/message/local_reply.h"

/* ---- Steps. Each returns whether it moved on. ---- */

static void take_verdict(cache_transaction *self, reuse_verdict verdict) {
    switch (verdict) {
    case REUSE_FRESH:
        transaction_serve_selected(self, OUTCOME_HIT);
        break;
    case REUSE_STALE_WHILE_REVALIDATING:
        if (self->lookup.req->is_from_peer) { /* it may be refreshing the same stale response */
            self->report.forward = FORWARD_STALE;
            break;
        }
        miss_revalidate_in_background(self);
        transaction_serve_selected(self, OUTCOME_STALE_HIT);
        break;
    case REUSE_STALE_ACCEPTED:
        transaction_serve_selected(self, OUTCOME_STALE_HIT);
        break;
    case REUSE_REFUSED_STALE:
        self->report.forward = FORWARD_STALE;
        break;
    case REUSE_REFUSED_BY_REQUEST:
        self->report.forward = FORWARD_REQUEST;
        break;
    }
}

static bool look_up(cache_transaction *self) {
    const cache *shared_cache = self->per_worker->shared_cache;
    const store_entry *entry = NULL;
    store_result result = store_find(shared_cache->storage, self->lookup.name, &self->pending_find,
                                     &self->wake, &entry);
    if (result == STORE_WAIT)
        return false;
    if (self->selected.entry)
        store_entry_release(self->selected.entry);
    selection_make(&self->selected, shared_cache, &self->lookup,
                   result == STORE_FOUND ? entry : NULL);
    if (self->skips_store) {
        self->selected.alternate = NULL;
        self->selected.miss = FORWARD_URI_MISS;
    }
    self->lookup_ms = (int64_t)clock_wall_ms();
    self->report.forward = self->selected.alternate ? FORWARD_NONE : self->selected.miss;
    if (self->selected.alternate)
        take_verdict(self, selection_judge(&self->selected, &self->lookup, self->lookup_ms));
    if (self->report.forward == FORWARD_NONE)
        return true;

    if (self->lookup.control.only_if_cached) { /* RFC 9111 §5.2.1.7 */
        self->report.outcome = OUTCOME_NOT_CACHED;
        transaction_relay_from(self,
                               local_reply_error(self->lookup.req, 504, "proxy_internal_response",
                                                 "only-if-cached, and no stored response will do"));
    } else {
        miss_begin(self);
    }
    return true;
}

static bool probe(cache_transaction *self) {
    pull_status status = cached_body_probe(&self->cached);
    if (status == PULL_READY)
        self->state = TRANSACTION_ANSWERED;
    if (status == PULL_FAILED) {
        transaction_restart(self);
        miss_leave(self);
    }
    return status != PULL_WAIT;
}

static bool probe_slices(cache_transaction *self) {
    pull_status status = transaction_probe_slices(self);
    if (status == PULL_FAILED) {
        transaction_restart(self);
        miss_leave(self);
    }
    return status != PULL_WAIT;
}

static bool relay(cache_transaction *self) {
    if (reply_head(self->origin, &self->head) != PULL_READY)
        return false;
    if (!reply_head_is_interim(self->head)) {
        if (self->skips_fill)
            miss_judge_relayed(self);
        else if (self->post)
            self->source = post_reply_take_head(self->post, self->head, self->source);
        else
            invalidation_apply(self->per_worker, self->lookup.req, self->lookup.options,
                               self->head);
        self->state = TRANSACTION_ANSWERED;
    }
    return true;
}

static bool advance(cache_transaction *self) {
    switch (self->state) {
    case TRANSACTION_LOOK_UP:
        return look_up(self);
    case TRANSACTION_PROBE:
        return probe(self);
    case TRANSACTION_PROBE_SLICES:
        return probe_slices(self);
    case TRANSACTION_FOLLOW:
        return miss_follow(self);
    case TRANSACTION_LEAD:
        return miss_lead(self);
    case TRANSACTION_RELAY:
        return relay(self);
    default:
        return false;
    }
}

/* ---- The reply ---- */

static bool has_queued_interim(const cache_transaction *self) {
    return self->interim_given < self->interim_count;
}

static pull_status pull_head(http_reply *reply, http_head **head) {
    cache_transaction *self = CONTAINER_OF(reply, cache_transaction, reply);
    while (self->state != TRANSACTION_ANSWERED && !has_queued_interim(self)) {
        bool is_relaying = self->state == TRANSACTION_RELAY;
        if (!advance(self))
            return PULL_WAIT;
        if (is_relaying && self->state == TRANSACTION_RELAY) {
            *head = self->head; /* an interim one */
            return PULL_READY;
        }
    }
    if (has_queued_interim(self)) {
        *head = &self->interim[self->interim_given++];
        return PULL_READY;
    }
    *head = self->head;
    reply->is_local = self->origin && self->origin->is_local;
    reply->is_stored = disposition_is_reusable(&self->report);
    reply->stored = self->source == &self->cached.body ? &self->for_filters : NULL;
    if (self->lookup.req->is_from_peer)
        return PULL_READY; /* the peer reports and counts it */
    http_fields_add(
        &self->head->fields, &self->lookup.req->arena, HTTP_CACHE_STATUS,
        disposition_describe(&self->report, self->head->status, &self->lookup.req->arena));
    disposition_count(&self->report);
    return PULL_READY;
}

static void close_reply(http_reply *reply) {
    cache_transaction *self = CONTAINER_OF(reply, cache_transaction, reply);
    if (self->state == TRANSACTION_LOOK_UP)
        store_lookup_cancel(&self->pending_find);
    transaction_close_body(self);
    miss_leave(self);
    if (self->held)
        store_object_release(self->held);
    if (self->selected.entry)
        store_entry_release(self->selected.entry);
    if (self->origin)
        reply_close(self->origin);
    if (self->clone)
        request_free(self->clone);
    task_cancel(&self->wake);
}

static pull_status peek(body *outer, span *bytes) {
    cache_transaction *self = CONTAINER_OF(outer, cache_transaction, reply.body);
    pull_status status = body_peek(self->source, bytes);
    outer->trailers = self->source->trailers;
    return status;
}

static void consume(body *outer, size_t size) {
    body_consume(CONTAINER_OF(outer, cache_transaction, reply.body)->source, size);
}

/* A fill's result is taken here, without waiting for the reply to be pulled, so that a slow client
 * cannot hold up the requests that follow its fetch. */
static void on_wake(loop_task *wake) {
    cache_transaction *self = CONTAINER_OF(wake, cache_transaction, wake);
    if (self->state == TRANSACTION_LEAD)
        miss_lead(self);
    body_wake(&self->reply.body);
}

static const reply_methods of_reply = {pull_head, close_reply};
static const body_methods of_body = {peek, consume};

/* FORWARD_NONE if the cache has a say in this request. */
static forward_reason reason_to_bypass(const cache *shared_cache, const request *req,
                                       const cache_route_options *options) {
    if (!shared_cache->is_enabled || !options->enabled)
        return FORWARD_BYPASS;
    span method = req->head.method;
    if (!span_equal(method, SPAN("GET")) && !span_equal(method, SPAN("HEAD")))
        return FORWARD_METHOD;

    /* An origin might heed a body, which is no part of the key. */
    return req->body || req->upgrade.size > 0 ? FORWARD_BYPASS : FORWARD_NONE;
}

http_reply *cache_serve(cache_worker *per_worker, request *req,
                        const cache_route_options *options) {
    cache_transaction *self = ARENA_NEW(&req->arena, cache_transaction);
    self->reply.methods = &of_reply;
    self->reply.body.methods = &of_body;
    self->per_worker = per_worker;
    self->lookup.req = req;
    self->lookup.options = options;
    task_init(&self->wake, per_worker->loop, on_wake);

    forward_reason reason = reason_to_bypass(per_worker->shared_cache, req, options);
    if (reason == FORWARD_NONE) {
        key_fold_host(req);
        cache_lookup_init(&self->lookup, req, options);
        reason = self->lookup.is_for_origin ? FORWARD_REQUEST : FORWARD_NONE;
    }
    if (reason == FORWARD_METHOD && span_equal(req->head.method, SPAN("POST")) &&
        key_host_is_folded(req))
        self->post = post_reply_prepare(per_worker, req, options);
    if (reason != FORWARD_NONE) {
        self->report = (disposition){.outcome = OUTCOME_BYPASS, .forward = reason};
        transaction_relay(self);
    }
    return &self->reply;
}

bool cache_holds(cache_worker *per_worker, request *req, const cache_route_options *options) {
    if (reason_to_bypass(per_worker->shared_cache, req, options) != FORWARD_NONE)
        return false;
    cache_lookup lookup;
    cache_lookup_init(&lookup, req, options);

    const store_entry *entry = store_peek(per_worker->shared_cache->storage, lookup.name);
    selection selected;
    selection_make(&selected, per_worker->shared_cache, &lookup, entry);
    bool is_held = (selected.alternate &&
                    selection_judge(&selected, &lookup, (int64_t)clock_wall_ms()) == REUSE_FRESH) ||
                   miss_is_being_stored(per_worker->shared_cache, &lookup, selected.vary);
    if (entry)
        store_entry_release(entry);
    return is_held;
}
