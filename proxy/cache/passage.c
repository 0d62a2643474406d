#include "proxy/cache/passage.h"

#include "base/core/clock.h"
#include "proxy/cache/invalidation.h"
#include "proxy/cache/miss.h"
#include "proxy/message/local_reply.h"
#include "proxy/origin/fetch.h"

/* Room for Age, Cache-Status and what the proxy adds after the cache. */
#define SPARE_FIELDS 6

/* A smaller body is read in one piece, so a loss shows before its head is sent. */
#define RESCUE_SIZE_LEAST (64 * KIB)

/* A range that begins further than this past what a fill has written is fetched apart. */
#define RANGE_WAIT_BYTES_MOST (4 * MIB)

/* Stands for the bytes written where a client must wait for any range: its own fetch has shown that
 * the origin sends only the whole. */
#define WRITTEN_IN_TIME (UINT64_MAX - 1)

static memory_arena *arena_of(passage *self) {
    return &self->wanted.req->arena;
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
static bool play(passage *self, const variant *stored, const store_alternate *response,
                 uint64_t written) {
    http_head *head = &self->own_head;
    head->content_length = response->size;
    rescue *spare =
        response->size >= RESCUE_SIZE_LEAST && store_object_may_be_lost(response->object)
            ? rescue_prepare(self->wanted.req, head)
            : NULL;
    segments plan = presentation_make(&self->wanted, head, stored->modified_s, self->asked_ms);
    if (spare && plan.count != 1) {
        rescue_close(spare);
        spare = NULL;
    }
    if (!playback_open(&self->player, response->object, plan, spare, &self->wake) ||
        !is_within_reach(plan, written)) {
        playback_close(&self->player);
        return false;
    }
    self->done.left_ms = freshness_left_ms(&stored->fresh, self->wanted.options, self->asked_ms);
    self->head = head;
    self->source = &self->player.body;
    self->step = written == response->size ? STEP_PROBE : STEP_ANSWERED;
    return true;
}

bool passage_present(passage *self, const variant *stored, const store_alternate *response,
                     uint64_t written) {
    memory_arena *arena = arena_of(self);
    self->own_head = variant_head(stored, arena, SPARE_FIELDS);
    uint64_t age_s = (uint64_t)freshness_age_ms(&stored->fresh, self->asked_ms) / 1000;
    http_fields_add(&self->own_head.fields, arena, HTTP_AGE,
                    arena_decimal(arena, MIN(age_s, (uint64_t)SECONDS_MOST))); /* RFC 9111 §5.1 */
    return play(self, stored, response, written);
}

bool passage_present_own(passage *self, const http_head *head, const variant *stored,
                         const store_alternate *response) {
    self->own_head = http_head_copy(head, arena_of(self));
    bool is_whole = self->done.outcome == OUTCOME_REVALIDATED;
    if (!play(self, stored, response, is_whole ? response->size : WRITTEN_IN_TIME))
        return false;
    self->held = response->object;
    store_object_hold(self->held);
    return true;
}

/* The store has forgotten a body that it could not read, so the request is a miss after all. */
static void start_over(passage *self) {
    playback_close(&self->player);
    if (self->held)
        store_object_release(self->held);
    self->held = NULL;
    miss_leave(self);
    self->distrusts_store = true;
    self->done = (disposition){0};
    self->step = STEP_LOOK_UP;
}

void passage_present_chosen(passage *self, cache_outcome outcome) {
    const selection *chosen = &self->chosen;
    self->done.outcome = outcome;
    if (!passage_present(self, &chosen->stored, chosen->alternate, chosen->alternate->size))
        start_over(self);
}

static void relay_from(passage *self, http_reply *origin) {
    self->origin = origin;
    self->source = &origin->body;
    self->source->reader = &self->wake;
    self->step = STEP_RELAY;
}

void passage_relay(passage *self) {
    relay_from(self, origin_fetch(self->wanted.req));
}

/* ---- Steps. Each returns whether it moved on. ---- */

static void take_verdict(passage *self, reuse_verdict verdict) {
    switch (verdict) {
    case REUSE_FRESH:
        passage_present_chosen(self, OUTCOME_HIT);
        break;
    case REUSE_STALE_WHILE_REVALIDATING:
        miss_revalidate_in_background(self);
        passage_present_chosen(self, OUTCOME_STALE_HIT);
        break;
    case REUSE_STALE_ACCEPTED:
        passage_present_chosen(self, OUTCOME_STALE_HIT);
        break;
    case REUSE_REFUSED_STALE:
        self->done.forward = FORWARD_STALE;
        break;
    case REUSE_REFUSED_BY_REQUEST:
        self->done.forward = FORWARD_REQUEST;
        break;
    }
}

static bool look_up(passage *self) {
    const cache *objects = self->local->shared;
    const store_entry *entry = NULL;
    store_result result =
        store_find(objects->bytes, self->wanted.name, &self->lookup, &self->wake, &entry);
    if (result == STORE_WAIT)
        return false;
    if (self->chosen.entry)
        store_entry_release(self->chosen.entry);
    selection_make(&self->chosen, objects, &self->wanted, result == STORE_FOUND ? entry : NULL);
    if (self->distrusts_store) {
        self->chosen.alternate = NULL;
        self->chosen.miss = FORWARD_URI_MISS;
    }
    self->asked_ms = (int64_t)clock_wall_ms();
    self->done.forward = self->chosen.alternate ? FORWARD_NONE : self->chosen.miss;
    if (self->chosen.alternate)
        take_verdict(self, selection_judge(&self->chosen, &self->wanted, self->asked_ms));
    if (self->done.forward == FORWARD_NONE)
        return true;

    if (self->wanted.given.only_if_cached) { /* RFC 9111 §5.2.1.7 */
        self->done.outcome = OUTCOME_NOT_CACHED;
        relay_from(self, local_reply_error(self->wanted.req, 504, "proxy_internal_response",
                                           "only-if-cached, and no stored response will do"));
    } else {
        miss_begin(self);
    }
    return true;
}

static bool probe(passage *self) {
    pull_status status = playback_probe(&self->player);
    if (status == PULL_READY)
        self->step = STEP_ANSWERED;
    else if (status == PULL_FAILED)
        start_over(self);
    return status != PULL_WAIT;
}

static bool relay(passage *self) {
    if (reply_head(self->origin, &self->head) != PULL_READY)
        return false;
    if (!reply_head_is_interim(self->head)) {
        if (self->skips_fill)
            miss_judge_relayed(self);
        else
            invalidation_apply(self->local->shared, self->wanted.req, self->wanted.options,
                               self->head);
        self->step = STEP_ANSWERED;
    }
    return true;
}

static bool advance(passage *self) {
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
    passage *self = CONTAINER_OF(reply, passage, reply);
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
                    disposition_describe(&self->done, self->head->status, arena_of(self)));
    disposition_count(&self->done);
    return PULL_READY;
}

static void close_reply(http_reply *reply) {
    passage *self = CONTAINER_OF(reply, passage, reply);
    if (self->step == STEP_LOOK_UP)
        store_lookup_cancel(&self->lookup);
    playback_close(&self->player);
    miss_leave(self);
    if (self->held)
        store_object_release(self->held);
    if (self->chosen.entry)
        store_entry_release(self->chosen.entry);
    if (self->origin)
        reply_close(self->origin);
    if (self->clone)
        request_free(self->clone);
    task_cancel(&self->wake);
}

static pull_status peek(body *outer, span *bytes) {
    passage *self = CONTAINER_OF(outer, passage, reply.body);
    pull_status status = body_peek(self->source, bytes);
    outer->trailers = self->source->trailers;
    return status;
}

static void consume(body *outer, size_t size) {
    body_consume(CONTAINER_OF(outer, passage, reply.body)->source, size);
}

static void pass_wake_on(loop_task *wake) {
    body_wake(&CONTAINER_OF(wake, passage, wake)->reply.body);
}

static const reply_methods of_reply = {pull_head, close_reply};
static const body_methods of_body = {peek, consume};

/* FORWARD_NONE if the cache has a say in this request. */
static forward_reason reason_to_bypass(const cache *objects, const request *req,
                                       const cache_route_options *options) {
    if (!objects->is_enabled || !options->enabled)
        return FORWARD_BYPASS;
    span method = req->head.method;
    if (!span_equal(method, SPAN("GET")) && !span_equal(method, SPAN("HEAD")))
        return FORWARD_METHOD;

    /* An origin might heed a body, which is no part of the key. */
    return req->body || req->upgrade.size > 0 ? FORWARD_BYPASS : FORWARD_NONE;
}

http_reply *cache_serve(cache_worker *local, request *req, const cache_route_options *options) {
    passage *self = ARENA_NEW(&req->arena, passage);
    self->reply.methods = &of_reply;
    self->reply.body.methods = &of_body;
    self->local = local;
    self->wanted.req = req;
    self->wanted.options = options;
    task_init(&self->wake, local->loop, pass_wake_on);

    forward_reason reason = reason_to_bypass(local->shared, req, options);
    if (reason == FORWARD_NONE) {
        question_read(&self->wanted, req, options);
        reason = self->wanted.is_for_origin ? FORWARD_REQUEST : FORWARD_NONE;
    }
    if (reason != FORWARD_NONE) {
        self->done = (disposition){.outcome = OUTCOME_BYPASS, .forward = reason};
        passage_relay(self);
    }
    return &self->reply;
}

bool cache_reply_is_stored(const http_reply *reply) {
    if (reply->methods != &of_reply)
        return false;
    const disposition *done = &CONTAINER_OF(reply, passage, reply)->done;
    return done->outcome == OUTCOME_STALE_HIT || done->outcome == OUTCOME_STALE_IF_ERROR ||
           (done->left_ms > 0 && done->refusal == STORABLE);
}

bool cache_holds(cache_worker *local, request *req, const cache_route_options *options) {
    if (reason_to_bypass(local->shared, req, options) != FORWARD_NONE)
        return false;
    question wanted;
    question_read(&wanted, req, options);

    const store_entry *entry = store_peek(local->shared->bytes, wanted.name);
    selection chosen;
    selection_make(&chosen, local->shared, &wanted, entry);
    bool is_held = (chosen.alternate &&
                    selection_judge(&chosen, &wanted, (int64_t)clock_wall_ms()) == REUSE_FRESH) ||
                   miss_is_being_stored(local->shared, &wanted, chosen.vary);
    if (entry)
        store_entry_release(entry);
    return is_held;
}
