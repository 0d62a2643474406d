#include "proxy/cache/transaction.h"

#include "base/core/clock.h"
#include "proxy/cache/invalidation.h"
#include "proxy/cache/miss.h"
#include "proxy/message/local_reply.h"
#include "proxy/origin/fetch.h"

/* Room for Age, Cache-Status and what the proxy adds after the cache. */
#define EXTRA_FIELDS 6

/* A smaller body is read in one piece, so a loss shows before its head is sent. */
#define REFETCH_SIZE_LEAST (64 * KIB)

/* A range that begins further than this past what a fill has written is fetched apart. */
#define RANGE_WAIT_BYTES_MOST (4 * MIB)

/* Stands for the bytes written where a client must wait for any range: its own fetch has shown that
 * the origin sends only the whole. */
#define WAIT_FOR_ANY_RANGE (UINT64_MAX - 1)

static memory_arena *arena_of(cache_transaction *self) {
    return &self->lookup.req->arena;
}

/* ---- Answers ---- */

static bool is_within_reach(segments plan, uint64_t written) {
    for (size_t i = 0; i < plan.count; i++)
        if (plan.items[i].part.offset > written &&
            plan.items[i].part.offset - written > RANGE_WAIT_BYTES_MOST)
            return false;
    return true;
}

/* `own_head` is the head of the whole response. */
static bool open_cached_body(cache_transaction *self, const variant *stored,
                             const store_alternate *response, uint64_t written) {
    http_head *head = &self->own_head;
    head->content_length = response->size;
    body_refetch *refetch =
        response->size >= REFETCH_SIZE_LEAST && store_object_may_be_lost(response->object)
            ? refetch_prepare(self->lookup.req, head)
            : NULL;
    segments plan =
        conditional_range_apply(&self->lookup, head, stored->modified_s, self->lookup_ms);
    if (refetch && plan.count != 1) {
        refetch_close(refetch);
        refetch = NULL;
    }
    if (!cached_body_open(&self->cached, response->object, plan, refetch, &self->wake) ||
        !is_within_reach(plan, written)) {
        cached_body_close(&self->cached);
        return false;
    }
    self->report.left_ms = freshness_left_ms(&stored->fresh, self->lookup.options, self->lookup_ms);
    self->head = head;
    self->source = &self->cached.body;
    self->step = written == response->size ? STEP_PROBE : STEP_ANSWERED;
    return true;
}

bool transaction_serve_stored(cache_transaction *self, const variant *stored,
                              const store_alternate *response, uint64_t written) {
    memory_arena *arena = arena_of(self);
    self->own_head = variant_head(stored, arena, EXTRA_FIELDS);
    uint64_t age_s = (uint64_t)freshness_age_ms(&stored->fresh, self->lookup_ms) / 1000;
    http_fields_add(&self->own_head.fields, arena, HTTP_AGE,
                    arena_decimal(arena, MIN(age_s, (uint64_t)SECONDS_MOST))); /* RFC 9111 §5.1 */
    return open_cached_body(self, stored, response, written);
}

bool transaction_serve_fetched(cache_transaction *self, const http_head *head,
                               const variant *stored, const store_alternate *response) {
    self->own_head = http_head_copy(head, arena_of(self));
    bool is_whole = self->report.outcome == OUTCOME_REVALIDATED;
    if (!open_cached_body(self, stored, response, is_whole ? response->size : WAIT_FOR_ANY_RANGE))
        return false;
    self->held = response->object;
    store_object_hold(self->held);
    return true;
}

/* The store has forgotten a body that it could not read, so the request is a miss after all. */
static void start_over(cache_transaction *self) {
    cached_body_close(&self->cached);
    if (self->held)
        store_object_release(self->held);
    self->held = NULL;
    miss_leave(self);
    self->skips_store = true;
    self->report = (disposition){0};
    self->step = STEP_LOOK_UP;
}

void transaction_serve_selected(cache_transaction *self, cache_outcome outcome) {
    const selection *selected = &self->selected;
    self->report.outcome = outcome;
    if (!transaction_serve_stored(self, &selected->stored, selected->alternate,
                                  selected->alternate->size))
        start_over(self);
}

static void relay_from(cache_transaction *self, http_reply *origin) {
    self->origin = origin;
    self->source = &origin->body;
    self->source->reader = &self->wake;
    self->step = STEP_RELAY;
}

void transaction_relay(cache_transaction *self) {
    relay_from(self, origin_fetch(self->lookup.req));
}

/* ---- Steps. Each returns whether it moved on. ---- */

static void take_verdict(cache_transaction *self, reuse_verdict verdict) {
    switch (verdict) {
    case REUSE_FRESH:
        transaction_serve_selected(self, OUTCOME_HIT);
        break;
    case REUSE_STALE_WHILE_REVALIDATING:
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
        relay_from(self, local_reply_error(self->lookup.req, 504, "proxy_internal_response",
                                           "only-if-cached, and no stored response will do"));
    } else {
        miss_begin(self);
    }
    return true;
}

static bool probe(cache_transaction *self) {
    pull_status status = cached_body_probe(&self->cached);
    if (status == PULL_READY)
        self->step = STEP_ANSWERED;
    else if (status == PULL_FAILED)
        start_over(self);
    return status != PULL_WAIT;
}

static bool relay(cache_transaction *self) {
    if (reply_head(self->origin, &self->head) != PULL_READY)
        return false;
    if (!reply_head_is_interim(self->head)) {
        if (self->skips_fill)
            miss_judge_relayed(self);
        else
            invalidation_apply(self->per_worker->shared_cache, self->lookup.req,
                               self->lookup.options, self->head);
        self->step = STEP_ANSWERED;
    }
    return true;
}

static bool advance(cache_transaction *self) {
    switch (self->step) {
    case STEP_LOOK_UP:
        return look_up(self);
    case STEP_PROBE:
        return probe(self);
    case STEP_FOLLOW:
        return miss_follow(self);
    case STEP_RELAY:
        return relay(self);
    default:
        return false; /* the fill moves STEP_LEAD on */
    }
}

/* ---- The reply ---- */

static pull_status pull_head(http_reply *reply, http_head **head) {
    cache_transaction *self = CONTAINER_OF(reply, cache_transaction, reply);
    if (self->interim_given < self->interim_count) {
        *head = &self->interim[self->interim_given++];
        return PULL_READY;
    }
    while (self->step != STEP_ANSWERED) {
        bool is_relaying = self->step == STEP_RELAY;
        if (!advance(self))
            return PULL_WAIT;
        if (is_relaying && self->step == STEP_RELAY) {
            *head = self->head; /* an interim one */
            return PULL_READY;
        }
    }
    *head = self->head;
    reply->is_local = self->origin && self->origin->is_local;
    http_fields_add(&self->head->fields, arena_of(self), HTTP_CACHE_STATUS,
                    disposition_describe(&self->report, self->head->status, arena_of(self)));
    disposition_count(&self->report);
    return PULL_READY;
}

static void close_reply(http_reply *reply) {
    cache_transaction *self = CONTAINER_OF(reply, cache_transaction, reply);
    if (self->step == STEP_LOOK_UP)
        store_lookup_cancel(&self->pending_find);
    cached_body_close(&self->cached);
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

static void pass_wake_on(loop_task *wake) {
    body_wake(&CONTAINER_OF(wake, cache_transaction, wake)->reply.body);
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
    task_init(&self->wake, per_worker->loop, pass_wake_on);

    forward_reason reason = reason_to_bypass(per_worker->shared_cache, req, options);
    if (reason == FORWARD_NONE) {
        cache_lookup_init(&self->lookup, req, options);
        reason = self->lookup.is_for_origin ? FORWARD_REQUEST : FORWARD_NONE;
    }
    if (reason != FORWARD_NONE) {
        self->report = (disposition){.outcome = OUTCOME_BYPASS, .forward = reason};
        transaction_relay(self);
    }
    return &self->reply;
}

bool cache_reply_is_stored(const http_reply *reply) {
    if (reply->methods != &of_reply)
        return false;
    const disposition *report = &CONTAINER_OF(reply, cache_transaction, reply)->report;
    return report->outcome == OUTCOME_STALE_HIT || report->outcome == OUTCOME_STALE_IF_ERROR ||
           (report->left_ms > 0 && report->refusal == STORABLE);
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
