/* The step that answers a request whose object was prefetched. Whatever goes wrong with the
 * prefetch, the request gets its own fetch. That holds even in mid-body, where an origin may have
 * given up on the connection that we held: the rest of the body is then fetched again. */
#include "base/core/clock.h"
#include "proxy/cache/freshness.h"
#include "proxy/cache/refetch.h"
#include "proxy/cache/validation.h"
#include "proxy/prefetch/match.h"
#include "proxy/prefetch/prefetcher.h"

/* A request's use of a staged reply. Lies in the request's arena. */
typedef struct staged_hit {
    http_reply outer;
    loop_task relay;   /* what the prefetch wakes */
    loop_task *resume; /* the step's, while it waits for the head */
    prefetcher *prefetcher;
    const prefetch_route *options;
    request *req;

    staged_reply *staged; /* while the staged reply is of use */
    http_head head;
    buffer bytes;
    body_refetch *refetch;
    byte_range whole;

    body *source; /* the rest of the body, fetched again, if the prefetch broke off */
} staged_hit;

static void leave_staged_reply(staged_hit *self) {
    if (self->staged)
        staged_reply_leave(self->staged);
    self->staged = NULL;
}

static void read_from(staged_hit *self, body *source) {
    leave_staged_reply(self);
    self->source = source;
    source->reader = &self->relay;
}

/* The last member of Cache-Status is ours (RFC 9211 §2). */
static void mark_prefetched(http_head *head, memory_arena *arena) {
    for (size_t i = head->fields.count; i > 0; i--) {
        http_field *field = &head->fields.items[i - 1];
        if (field->id == HTTP_CACHE_STATUS) {
            field->value = arena_join(arena, field->value, SPAN("; "), SPAN("prefetched"));
            return;
        }
    }
}

static bool accept_head(staged_hit *self) {
    request *req = self->req;
    if (cache_was_purged(self->prefetcher->cache, staged_reply_stamp(self->staged), req,
                         self->options->cache, &self->head.fields)) {
        prefetch_count_outcome(PREFETCH_EXPIRED);
        return false;
    }
    prefetch_count_outcome(PREFETCH_USED);
    mark_prefetched(&self->head, &req->arena);
    if (validation_client_has(&req->head.fields, &self->head, (int64_t)clock_wall_ms())) {
        validation_make_not_modified(&self->head);
        leave_staged_reply(self);
    } else {
        self->refetch =
            refetch_prepare(self->prefetcher->cache, self->options->cache, req, &self->head);
        self->whole = (byte_range){0, self->head.content_length};
    }
    return true;
}

static pull_status hit_head(http_reply *outer, http_head **head) {
    *head = &CONTAINER_OF(outer, staged_hit, outer)->head;
    return PULL_READY;
}

static pull_status hit_peek(body *outer, span *bytes) {
    staged_hit *self = CONTAINER_OF(outer, staged_hit, outer.body);
    pull_status status = PULL_END; /* of a 304 */
    if (self->staged) {
        status = buffer_size(&self->bytes) > 0
                     ? PULL_READY
                     : staged_reply_take_bytes(self->staged, &self->bytes, &outer->trailers);
        *bytes = buffer_span(&self->bytes);
        if (status == PULL_FAILED)
            read_from(self, refetch_start(self->refetch, self->whole));
    }
    if (self->source) {
        status = body_peek(self->source, bytes);
        outer->trailers = self->source->trailers;
    }
    return status;
}

static void hit_consume(body *outer, size_t size) {
    staged_hit *self = CONTAINER_OF(outer, staged_hit, outer.body);
    if (self->source) {
        body_consume(self->source, size);
        return;
    }
    refetch_note_sent(self->refetch, span_first(buffer_span(&self->bytes), size));
    buffer_consume(&self->bytes, size);
}

static void hit_close(http_reply *outer) {
    staged_hit *self = CONTAINER_OF(outer, staged_hit, outer);
    leave_staged_reply(self);
    if (self->refetch)
        refetch_close(self->refetch);
    task_cancel(&self->relay);
    buffer_free(&self->bytes);
}

static void hit_relay(loop_task *relay) {
    staged_hit *self = CONTAINER_OF(relay, staged_hit, relay);
    if (self->resume)
        task_defer(self->resume);
    else
        body_wake(&self->outer.body);
}

/* NULL if nothing is staged for this request. */
static staged_hit *lookup_join(const step_call *call) {
    static const reply_methods reply_table = {hit_head, hit_close};
    static const body_methods body_table = {hit_peek, hit_consume};
    prefetcher *context = call->context;
    const prefetch_route *options = call->options;
    request *req = call->req;
    if (req->is_speculative || staging_is_empty(context->staging))
        return NULL;
    span key = match_key(&req->arena, req, options->rules);
    if (!http_method_is_safe(req->head.method))
        staging_expire(context->staging, key); /* RFC 9111 §4.4 */
    if (!match_request_is_plain(req))
        return NULL;

    staged_hit *self = ARENA_NEW(&req->arena, staged_hit);
    *self = (staged_hit){.outer = {.methods = &reply_table, .body.methods = &body_table},
                         .resume = call->resume,
                         .prefetcher = context,
                         .options = options,
                         .req = req};
    task_init(&self->relay, context->loop, hit_relay);
    self->staged =
        staging_join(context->staging, key, &self->relay, req, loop_now_ms(context->loop));
    return self->staged ? self : NULL;
}

static step_result lookup_run(step_call *call) {
    if (!call->state)
        call->state = lookup_join(call);
    staged_hit *self = call->state;
    if (!self)
        return STEP_PASS;
    pull_status status = staged_reply_take_head(self->staged, self->req, &self->head);
    if (status == PULL_WAIT)
        return STEP_WAIT;
    self->resume = NULL;
    if (status == PULL_READY && accept_head(self))
        return step_reply(call, &self->outer);
    hit_close(&self->outer);
    return STEP_PASS;
}

static void lookup_cancel(step_call *call) {
    hit_close(&((staged_hit *)call->state)->outer);
}

const step prefetch_lookup_step = {.name = "prefetch_lookup",
                                   .run = lookup_run,
                                   .is_enabled = prefetch_route_is_enabled,
                                   .cancel = lookup_cancel};
