#include "proxy/prefetch/prefetcher.h"

#include "base/memory.h"
#include "proxy/http/pipeline.h"
#include "proxy/prefetch/match.h"

/* A taker on another worker can keep up for ever, so a job yields after moving this much. */
#define TURN_BYTES (256 * KIB)

/* Lies in its request's arena. */
typedef struct job {
    list link;
    prefetcher *owner;
    request *asked;
    const prefetch_limits *limits;
    reply *answer; /* NULL before the fetch begins, and once the body is whole */
    enum { JOB_NEW, JOB_AWAITING_HEAD, JOB_READING, JOB_WHOLE } phase;
    stage_offer offer;
    budget_share share;
    task work;
    timer deadline;
} job;

static size_t fields_size(const http_fields *fields) {
    size_t size = fields->count * sizeof(http_field);
    for (size_t i = 0; i < fields->count; i++)
        size += fields->items[i].name.size + fields->items[i].value.size;
    return size;
}

static bool job_take(job *self, budget_amount more) {
    prefetch_refusal refusal = budget_take(stage_budget(self->owner->stage), &self->share,
                                           self->asked, self->limits, more);
    if (refusal != PREFETCH_ALLOWED)
        prefetch_count_refusal(refusal);
    return refusal == PREFETCH_ALLOWED;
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
    if (self->answer)
        reply_close(self->answer);
    task_cancel(&self->work);
    list_remove(&self->link);
    request_free(self->asked);
    return was_taken;
}

/* The taker counts a reply that was taken. */
static void job_end(job *self, prefetch_outcome outcome) {
    if (!job_free(self))
        prefetch_count_outcome(outcome);
}

static void job_read_body(job *self) {
    body *source = &self->answer->body;
    span bytes;
    pull_status status;
    for (size_t moved = 0; (status = body_peek(source, &bytes)) == PULL_READY;) {
        if (moved >= TURN_BYTES) {
            task_defer(&self->work);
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
        reply_close(self->answer);
        self->answer = NULL;
        self->phase = JOB_WHOLE;
        budget_give(stage_budget(self->owner->stage), &self->share,
                    (budget_amount){.connections = self->share.amount.connections});
    }
}

static void job_read_head(job *self) {
    http_head *head;
    do {
        if (reply_head(self->answer, &head) != PULL_READY)
            return;
    } while (reply_head_is_interim(head));

    /* A request that has joined now makes its own fetch, and finds a stored reply in the cache. */
    if (!self->answer->is_local && cache_reply_is_stored(self->answer)) {
        job_end(self, PREFETCH_CACHED);
    } else if (self->answer->is_local || !match_reply_is_usable(head) ||
               !job_take(self,
                         (budget_amount){.bytes = sizeof *head + fields_size(&head->fields)})) {
        job_end(self, PREFETCH_FAILED);
    } else {
        handover_put_head(self->offer.carrier, head);
        self->phase = JOB_READING;
        job_read_body(self);
    }
}

static void job_run(task *work) {
    job *self = CONTAINER_OF(work, job, work);
    handover_state state = handover_state_of(self->offer.carrier);
    if (state == HANDOVER_OVER) {
        job_end(self, PREFETCH_EXPIRED);
        return;
    }
    if (state == HANDOVER_TAKEN)
        job_withdraw(self);
    if (self->phase == JOB_NEW) {
        self->answer = pipeline_fetch(self->asked);
        self->answer->body.reader = work;
        self->phase = JOB_AWAITING_HEAD;
    }
    if (self->phase == JOB_AWAITING_HEAD)
        job_read_head(self);
    else if (self->phase == JOB_READING)
        job_read_body(self);
}

static void job_expire(timer *deadline) {
    handover_expire(CONTAINER_OF(deadline, job, deadline)->offer.carrier);
}

bool prefetcher_start(prefetcher *self, request *asked, const prefetch_options *rules,
                      const prefetch_limits *limits) {
    job *started = ARENA_NEW(&asked->arena, job);
    *started = (job){.owner = self, .asked = asked, .limits = limits};
    task_init(&started->work, self->events, job_run);
    timer_init(&started->deadline, self->events, job_expire);
    started->offer.carrier = handover_create(&started->work, asked, limits->stage_bytes,
                                             loop_now_ms(self->events) + rules->staging_time_ms,
                                             cache_purges_now(self->objects));

    /* The request and the handover each have the fields. */
    span key = match_key(&asked->arena, asked, rules);
    size_t size = limits->stage_bytes + key.size + 2 * fields_size(&asked->head.fields);
    if (!job_take(started, (budget_amount){.connections = 1, .bytes = size}) ||
        !stage_list(self->stage, &started->offer, key)) {
        job_free(started);
        return false;
    }
    list_push_back(&self->jobs, &started->link);
    timer_set(&started->deadline, rules->staging_time_ms);
    task_defer(&started->work);
    prefetch_count_fetch();
    return true;
}

prefetcher *prefetcher_create(prefetch_stage *stage, cache_worker *objects, loop *events) {
    prefetcher *self = NEW(prefetcher);
    *self = (prefetcher){.stage = stage, .objects = objects, .events = events};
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
