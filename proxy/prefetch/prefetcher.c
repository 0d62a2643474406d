#include "proxy/prefetch/prefetcher.h"

#include "base/core/memory.h"

#include "proxy/prefetch/match.h"

/* A taker on another worker can keep up for ever, so a job yields after moving this much. */
#define TURN_BYTES (256 * KIB)

/* Lies in its request's arena. */
typedef struct job {
    list link;
    prefetcher *owner;
    request *req;
    const prefetch_limits *limits;
    http_reply *reply; /* NULL before the fetch begins, and once the body is whole */
    enum { JOB_NEW, JOB_AWAITING_HEAD, JOB_READING, JOB_WHOLE } phase;
    stage_offer offer;
    budget_share share;
    loop_task task;
    loop_timer deadline;
} job;

static size_t fields_size(const http_fields *fields) {
    size_t size = fields->count * sizeof(http_field);
    for (size_t i = 0; i < fields->count; i++)
        size += fields->items[i].name.size + fields->items[i].value.size;
    return size;
}

static bool job_take(job *self, budget_amount more) {
    prefetch_refusal reason =
        budget_take(stage_budget(self->owner->stage), &self->share, self->req, self->limits, more);
    if (reason != PREFETCH_ALLOWED)
        prefetch_count_refusal(reason);
    return reason == PREFETCH_ALLOWED;
}

/* Once the reply is taken, what it holds is a real request's. */
static void job_withdraw(job *self) {
    stage_withdraw(self->owner->stage, &self->offer);
    budget_give(stage_budget(self->owner->stage), &self->share, self->share.amount);
    timer_stop(&self->deadline);
}

/* Tells whether the reply was taken. */
static bool job_free(job *self) {
    job_withdraw(self);
    bool was_taken = handover_close(self->offer.carrier);
    if (self->reply)
        reply_close(self->reply);
    task_cancel(&self->task);
    list_remove(&self->link);
    request_free(self->req);
    return was_taken;
}

/* The taker counts a reply that was taken. */
static void job_end(job *self, prefetch_outcome outcome) {
    if (!job_free(self))
        prefetch_count_outcome(outcome);
}

static void job_read_body(job *self) {
    body *source = &self->reply->body;
    span bytes;
    pull_status status;
    for (size_t moved = 0; (status = body_peek(source, &bytes)) == PULL_READY;) {
        if (moved >= TURN_BYTES) {
            task_defer(&self->task);
            return;
        }
        size_t size = handover_put_bytes(self->offer.carrier, bytes);
        if (size == 0)
            return;
        body_consume(source, size);
        moved += size;
    }
    if (status == PULL_FAILED) {
        job_end(self, PREFETCH_FAILED);
    } else if (status == PULL_END) {
        handover_put_end(self->offer.carrier, source->trailers);
        reply_close(self->reply);
        self->reply = NULL;
        self->phase = JOB_WHOLE;
        budget_give(stage_budget(self->owner->stage), &self->share,
                    (budget_amount){.connections = self->share.amount.connections});
    }
}

static void job_read_head(job *self) {
    http_head *head;
    do {
        if (reply_head(self->reply, &head) != PULL_READY)
            return;
    } while (reply_head_is_interim(head));

    /* A request that has joined now makes its own fetch, and finds a stored reply in the cache. */
    if (!self->reply->is_local && self->reply->is_stored) {
        job_end(self, PREFETCH_CACHED);
    } else if (self->reply->is_local || !match_reply_is_usable(head) ||
               !job_take(self,
                         (budget_amount){.bytes = sizeof *head + fields_size(&head->fields)})) {
        job_end(self, PREFETCH_FAILED);
    } else {
        handover_put_head(self->offer.carrier, head);
        self->phase = JOB_READING;
        job_read_body(self);
    }
}

static void job_run(loop_task *task) {
    job *self = CONTAINER_OF(task, job, task);
    handover_state state = handover_state_of(self->offer.carrier);
    if (state == HANDOVER_OVER) {
        job_end(self, PREFETCH_EXPIRED);
        return;
    }
    if (state == HANDOVER_TAKEN)
        job_withdraw(self);
    if (self->phase == JOB_NEW) {
        const prefetch_sender *sender = &self->owner->sender;
        self->reply = sender->send(sender->context, self->req, task);
        self->phase = JOB_AWAITING_HEAD;
    }
    if (self->phase == JOB_AWAITING_HEAD)
        job_read_head(self);
    else if (self->phase == JOB_READING)
        job_read_body(self);
}

static void job_expire(loop_timer *deadline) {
    handover_expire(CONTAINER_OF(deadline, job, deadline)->offer.carrier);
}

bool prefetcher_start(prefetcher *self, request *req, const prefetch_options *rules,
                      const prefetch_limits *limits) {
    job *started = ARENA_NEW(&req->arena, job);
    *started = (job){.owner = self, .req = req, .limits = limits};
    task_init(&started->task, self->loop, job_run);
    timer_init(&started->deadline, self->loop, job_expire);
    started->offer.carrier = handover_create(&started->task, req, limits->stage_bytes,
                                             loop_now_ms(self->loop) + rules->staging_time_ms,
                                             cache_purges_now(self->objects));

    /* The request and the handover each have the fields. */
    span key = match_key(&req->arena, req, rules);
    size_t size = limits->stage_bytes + key.size + 2 * fields_size(&req->head.fields);
    if (!job_take(started, (budget_amount){.connections = 1, .bytes = size}) ||
        !stage_list(self->stage, &started->offer, key)) {
        job_free(started);
        return false;
    }
    list_push_back(&self->jobs, &started->link);
    timer_set(&started->deadline, rules->staging_time_ms);
    task_defer(&started->task);
    prefetch_count_fetch();
    return true;
}

prefetcher *prefetcher_create(prefetch_stage *stage, cache_worker *objects, event_loop *loop,
                              prefetch_sender sender, const _Atomic double *load) {
    prefetcher *self = NEW(prefetcher);
    *self = (prefetcher){
        .stage = stage, .objects = objects, .loop = loop, .sender = sender, .load = load};
    list_init(&self->jobs);
    return self;
}

void prefetcher_drain(prefetcher *self) {
    self->is_draining = true;
    LIST_EACH (link, &self->jobs)
        handover_expire(CONTAINER_OF(link, job, link)->offer.carrier);
}

bool prefetcher_is_busy(const prefetcher *self) {
    return !list_is_empty(&self->jobs);
}

void prefetcher_destroy(prefetcher *self) {
    LIST_EACH (link, &self->jobs)
        job_end(CONTAINER_OF(link, job, link), PREFETCH_EXPIRED);
    free(self);
}
