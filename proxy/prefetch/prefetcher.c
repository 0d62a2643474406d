#include "proxy/prefetch/prefetcher.h"

#include "base/core/memory.h"

#include "proxy/prefetch/match.h"

/* A consumer on another worker may never make the producer wait, so a prefetch yields after moving
 * this much. */
#define TURN_BYTES (256 * KIB)

/* Lies in its request's arena. */
typedef struct prefetch {
    list link;
    prefetcher *prefetcher;
    request *req;
    const prefetch_limits *limits;
    http_reply *reply; /* NULL before the fetch begins, and once the body is whole */
    enum { PHASE_NEW, PHASE_AWAITING_HEAD, PHASE_READING, PHASE_WHOLE } phase;
    staging_offer offer;
    budget_share share;
    loop_task task;
    loop_timer deadline;
} prefetch;

static size_t fields_size(const http_fields *fields) {
    size_t size = fields->count * sizeof(http_field);
    for (size_t i = 0; i < fields->count; i++)
        size += fields->items[i].name.size + fields->items[i].value.size;
    return size;
}

static bool prefetch_reserve(prefetch *self, budget_amount more) {
    prefetch_refusal reason = budget_take(staging_budget(self->prefetcher->staging), &self->share,
                                          self->req, self->limits, more);
    if (reason != PREFETCH_ALLOWED)
        prefetch_count_refusal(reason);
    return reason == PREFETCH_ALLOWED;
}

/* Ends the offer and returns its budget. A reply that a client has taken no longer counts against
 * the prefetch limits. */
static void prefetch_withdraw(prefetch *self) {
    staging_remove(self->prefetcher->staging, &self->offer);
    budget_release(staging_budget(self->prefetcher->staging), &self->share, self->share.amount);
    timer_stop(&self->deadline);
}

/* Tells whether the reply was taken. */
static bool prefetch_free(prefetch *self) {
    prefetch_withdraw(self);
    bool was_taken = staged_reply_close(self->offer.staged);
    if (self->reply)
        reply_close(self->reply);
    task_cancel(&self->task);
    list_remove(&self->link);
    request_free(self->req);
    return was_taken;
}

/* Counts `outcome` only if the reply was not taken; otherwise the consumer has counted one. */
static void prefetch_end(prefetch *self, prefetch_outcome outcome) {
    if (!prefetch_free(self))
        prefetch_count_outcome(outcome);
}

static void prefetch_read_body(prefetch *self) {
    body *source = &self->reply->body;
    span bytes;
    pull_status status;
    for (size_t moved = 0; (status = body_peek(source, &bytes)) == PULL_READY;) {
        if (moved >= TURN_BYTES) {
            task_defer(&self->task);
            return;
        }
        size_t size = staged_reply_put_bytes(self->offer.staged, bytes);
        if (size == 0)
            return;
        body_consume(source, size);
        moved += size;
    }
    if (status == PULL_FAILED) {
        prefetch_end(self, PREFETCH_FAILED);
    } else if (status == PULL_END) {
        staged_reply_put_end(self->offer.staged, source->trailers);
        reply_close(self->reply);
        self->reply = NULL;
        self->phase = PHASE_WHOLE;
        budget_release(staging_budget(self->prefetcher->staging), &self->share,
                       (budget_amount){.connections = self->share.amount.connections});
    }
}

static void prefetch_read_head(prefetch *self) {
    http_head *head;
    do {
        if (reply_head(self->reply, &head) != PULL_READY)
            return;
    } while (reply_head_is_interim(head));

    /* A request that has joined now makes its own fetch, and finds a stored reply in the cache. */
    if (!self->reply->is_local && self->reply->is_stored) {
        prefetch_end(self, PREFETCH_CACHED);
    } else if (self->reply->is_local || !match_reply_is_usable(head) ||
               !prefetch_reserve(
                   self, (budget_amount){.bytes = sizeof *head + fields_size(&head->fields)})) {
        prefetch_end(self, PREFETCH_FAILED);
    } else {
        staged_reply_put_head(self->offer.staged, self->req, head);
        self->phase = PHASE_READING;
        prefetch_read_body(self);
    }
}

static void prefetch_run(loop_task *task) {
    prefetch *self = CONTAINER_OF(task, prefetch, task);
    staged_reply_state state = staged_reply_state_of(self->offer.staged);
    if (state == STAGED_REPLY_OVER) {
        prefetch_end(self, PREFETCH_EXPIRED);
        return;
    }
    if (state == STAGED_REPLY_TAKEN)
        prefetch_withdraw(self);
    if (self->phase == PHASE_NEW) {
        const prefetch_sender *sender = &self->prefetcher->sender;
        self->reply = sender->send(sender->context, self->req, task);
        self->phase = PHASE_AWAITING_HEAD;
    }
    if (self->phase == PHASE_AWAITING_HEAD)
        prefetch_read_head(self);
    else if (self->phase == PHASE_READING)
        prefetch_read_body(self);
}

static void prefetch_expire(loop_timer *deadline) {
    staged_reply_expire(CONTAINER_OF(deadline, prefetch, deadline)->offer.staged);
}

bool prefetcher_start(prefetcher *self, request *req, const prefetch_options *rules,
                      const prefetch_limits *limits) {
    prefetch *started = ARENA_NEW(&req->arena, prefetch);
    *started = (prefetch){.prefetcher = self, .req = req, .limits = limits};
    task_init(&started->task, self->loop, prefetch_run);
    timer_init(&started->deadline, self->loop, prefetch_expire);
    started->offer.staged = staged_reply_create(&started->task, limits->stage_bytes,
                                                loop_now_ms(self->loop) + rules->staging_time_ms,
                                                cache_purges_now(self->cache));

    /* The fields count twice, since the staged reply keeps a copy of them. */
    span key = match_key(&req->arena, req, rules);
    size_t size = limits->stage_bytes + key.size + 2 * fields_size(&req->head.fields);
    if (!prefetch_reserve(started, (budget_amount){.connections = 1, .bytes = size}) ||
        !staging_add(self->staging, &started->offer, key)) {
        prefetch_free(started);
        return false;
    }
    list_push_back(&self->prefetches, &started->link);
    timer_set(&started->deadline, rules->staging_time_ms);
    task_defer(&started->task);
    prefetch_count_fetch();
    return true;
}

prefetcher *prefetcher_create(staging_area *staging, cache_worker *worker_cache, event_loop *loop,
                              prefetch_sender sender, const _Atomic double *load) {
    prefetcher *self = NEW(prefetcher);
    *self = (prefetcher){
        .staging = staging, .cache = worker_cache, .loop = loop, .sender = sender, .load = load};
    list_init(&self->prefetches);
    return self;
}

void prefetcher_drain(prefetcher *self) {
    self->is_draining = true;
    LIST_EACH (link, &self->prefetches)
        staged_reply_expire(CONTAINER_OF(link, prefetch, link)->offer.staged);
}

bool prefetcher_is_busy(const prefetcher *self) {
    return !list_is_empty(&self->prefetches);
}

void prefetcher_destroy(prefetcher *self) {
    LIST_EACH (link, &self->prefetches)
        prefetch_end(CONTAINER_OF(link, prefetch, link), PREFETCH_EXPIRED);
    free(self);
}
