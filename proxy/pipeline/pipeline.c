#include "proxy/pipeline/pipeline.h"

#include "proxy/pipeline/route_match.h"

/* One request's way through both tables. To its receiver it is the reply. */
typedef struct pipeline_run {
    http_reply reply;
    const pipeline_contexts *contexts;
    const site_set *set;
    size_t row;     /* of the step that runs, waits or has answered */
    step_call call; /* to that step; its `reply` is NULL until a step has answered */
    loop_task resume;
    body *source;           /* the answering step's body, or the outermost filter's */
    body_filter *outermost; /* NULL if no filter has wrapped the body */
} pipeline_run;

static const enabled_rows *rows_of(const pipeline_run *self) {
    const request *req = self->call.req;
    return req->route ? &req->route->rows : req->site ? &req->site->rows : &self->set->rows;
}

static const void *options_of(const pipeline_run *self, const row_binding *binding) {
    return row_options(binding, self->set, self->call.req->site, self->call.req->route);
}

static void take_answer(pipeline_run *self) {
    self->source = &self->call.reply->body;
    self->source->reader = self->reply.body.reader;
}

/* From `row` on, until a step answers or waits. */
static void run_steps(pipeline_run *self) {
    step_call *call = &self->call;
    for (;; self->row++, call->state = NULL) {
        uint64_t ahead = rows_of(self)->steps >> self->row;
        ASSERT(ahead != 0); /* the last step for each kind of site always answers */
        self->row += (size_t)__builtin_ctzll(ahead);
        const step_row *row = &self->set->tables->steps.items[self->row];
        call->options = options_of(self, &row->binding);
        call->context = row_context(&row->binding, self->contexts);
        step_result result = row->step->run(call);
        if (result == STEP_REPLY)
            take_answer(self);
        /* The server watches for a revoked certificate only if the site is known when
         * pipeline_start returns. */
        ASSERT(result != STEP_WAIT || (row->step->cancel && call->req->site));
        if (result != STEP_PASS)
            return;
    }
}

static void resume_steps(loop_task *resume) {
    pipeline_run *self = CONTAINER_OF(resume, pipeline_run, resume);
    if (self->call.reply)
        return; /* a step was resumed more often than it waited */
    run_steps(self);
    if (self->call.reply)
        body_wake(&self->reply.body);
}

static void apply_filters(pipeline_run *self, http_head *head) {
    filter_call call = {.req = self->call.req,
                        .head = head,
                        .is_local = self->reply.is_local,
                        .stored = self->call.reply->stored};
    for (uint64_t ahead = rows_of(self)->filters; ahead != 0; ahead &= ahead - 1) {
        const filter_row *row = &self->set->tables->filters.items[__builtin_ctzll(ahead)];
        call.options = options_of(self, &row->binding);
        call.context = row_context(&row->binding, self->contexts);
        body_filter *wrapper = row->filter->apply(&call);
        if (!wrapper)
            continue;
        if (wrapper->only_observes)
            call.is_observed = true;
        else
            call.stored = NULL;
        wrapper->source = self->source;
        wrapper->inner = self->outermost;
        wrapper->body.reader = self->reply.body.reader;
        self->outermost = wrapper;
        self->source = &wrapper->body;
    }
}

static pull_status pipeline_head(http_reply *reply, http_head **head) {
    pipeline_run *self = CONTAINER_OF(reply, pipeline_run, reply);
    http_reply *inner = self->call.reply;
    if (!inner || reply_head(inner, head) == PULL_WAIT)
        return PULL_WAIT;
    if (reply_head_is_interim(*head))
        return PULL_READY;
    reply->is_local = inner->is_local;
    reply->is_stored = inner->is_stored;
    if (!self->call.req->is_speculative)
        apply_filters(self, *head);
    return PULL_READY;
}

static pull_status pipeline_peek(body *outer, span *bytes) {
    body *source = CONTAINER_OF(outer, pipeline_run, reply.body)->source;
    pull_status status = body_peek(source, bytes);
    outer->trailers = source->trailers;
    return status;
}

static void pipeline_consume(body *outer, size_t size) {
    body_consume(CONTAINER_OF(outer, pipeline_run, reply.body)->source, size);
}

static void pipeline_close(http_reply *reply) {
    pipeline_run *self = CONTAINER_OF(reply, pipeline_run, reply);
    if (self->call.reply) {
        self->call.reply->body.reader = NULL;
        for (body_filter *wrapper = self->outermost; wrapper; wrapper = wrapper->inner)
            wrapper->close(wrapper);
        reply_close(self->call.reply);
    } else {
        self->set->tables->steps.items[self->row].step->cancel(&self->call);
    }
    task_cancel(&self->resume);
}

static pipeline_run *run_create(const pipeline_contexts *contexts, const site_set *set,
                                request *req, loop_task *reader) {
    static const reply_methods methods = {pipeline_head, pipeline_close};
    static const body_methods content_methods = {pipeline_peek, pipeline_consume};
    pipeline_run *self = arena_alloc(&req->arena, sizeof *self);
    *self = (pipeline_run){
        .reply = {.methods = &methods, .body = {.methods = &content_methods, .reader = reader}},
        .contexts = contexts,
        .set = set,
        .call = {.req = req, .resume = &self->resume}};
    task_init(&self->resume, req->loop, resume_steps);
    return self;
}

http_reply *pipeline_start(const pipeline_contexts *contexts, const site_set *set, request *req,
                           loop_task *reader) {
    pipeline_run *self = run_create(contexts, set, req, reader);
    run_steps(self);
    return &self->reply;
}

http_reply *pipeline_refuse(const pipeline_contexts *contexts, const site_set *set, request *req,
                            refusal reason, const char *cause) {
    pipeline_run *self = run_create(contexts, set, req, NULL); /* an error never waits */
    self->call.reply = refusal_reply(req, reason, cause);
    take_answer(self);
    return &self->reply;
}

static http_reply *send_prefetch(const void *contexts, request *req, loop_task *reader) {
    req->route = NULL; /* it was the page's */
    req->is_guarded = false;
    req->user = SPAN("");
    return pipeline_start(contexts, req->site->set, req, reader);
}

static bool is_prefetch_cached(const void *contexts, request *req) {
    if (route_match(req->site, req) != REFUSAL_NONE)
        return false;
    if (route_answers_itself(req->route))
        return true;
    partition_apply(&req->route->partition, req);
    return cache_holds(((const pipeline_contexts *)contexts)->cache, req, &req->route->cache);
}

prefetch_sender pipeline_prefetch_sender(const pipeline_contexts *contexts) {
    return (prefetch_sender){send_prefetch, is_prefetch_cached, contexts};
}
