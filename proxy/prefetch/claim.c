/* The step that answers a request whose object was prefetched. Whatever goes wrong with the
 * prefetch, the request gets its own fetch. That holds even in mid-body, where an origin may have
 * given up on the connection that we held: the rest is then fetched again. */
#include "base/core/clock.h"
#include "proxy/cache/freshness.h"
#include "proxy/cache/refetch.h"
#include "proxy/cache/validation.h"
#include "proxy/prefetch/match.h"
#include "proxy/prefetch/prefetcher.h"

/* Lies in the request's arena. */
typedef struct claim {
    http_reply outer;
    loop_task relay;   /* what the prefetch wakes */
    loop_task *resume; /* the step's, while it waits for the head */
    prefetcher *owner;
    const prefetch_route *options;
    request *req;

    handover *carrier; /* while the staged reply is of use */
    http_head head;
    buffer bytes;
    body_refetch *refetch;
    byte_range whole;

    body *source; /* the rest of the body, fetched again, if the prefetch broke off */
} claim;

static void leave_carrier(claim *self) {
    if (self->carrier)
        handover_leave(self->carrier);
    self->carrier = NULL;
}

static void read_from(claim *self, body *source) {
    leave_carrier(self);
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

static bool client_has_it(const claim *self) {
    int64_t now_ms = (int64_t)clock_wall_ms(), modified_s;
    if (!field_date(&self->head.fields, HTTP_LAST_MODIFIED, now_ms, &modified_s))
        modified_s = INT64_MAX;
    return validation_is_not_modified(&self->req->head.fields, &self->head, modified_s, now_ms);
}

static bool accept_head(claim *self) {
    request *req = self->req;
    if (cache_was_purged(self->owner->objects, handover_stamp(self->carrier), req,
                         self->options->cache, &self->head.fields)) {
        prefetch_count_outcome(PREFETCH_EXPIRED);
        return false;
    }
    prefetch_count_outcome(PREFETCH_USED);
    mark_prefetched(&self->head, &req->arena);
    if (client_has_it(self)) {
        validation_make_not_modified(&self->head);
        leave_carrier(self);
    } else {
        self->refetch =
            refetch_prepare(self->owner->objects, self->options->cache, req, &self->head);
        self->whole = (byte_range){0, self->head.content_length};
    }
    return true;
}

static pull_status claim_head(http_reply *outer, http_head **head) {
    *head = &CONTAINER_OF(outer, claim, outer)->head;
    return PULL_READY;
}

static pull_status claim_peek(body *outer, span *bytes) {
    claim *self = CONTAINER_OF(outer, claim, outer.body);
    pull_status status = PULL_END; /* of a 304 */
    if (self->carrier) {
        status = buffer_size(&self->bytes) > 0
                     ? PULL_READY
                     : handover_take_bytes(self->carrier, &self->bytes, &outer->trailers);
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

static void claim_consume(body *outer, size_t size) {
    claim *self = CONTAINER_OF(outer, claim, outer.body);
    if (self->source) {
        body_consume(self->source, size);
        return;
    }
    refetch_note_sent(self->refetch, span_first(buffer_span(&self->bytes), size));
    buffer_consume(&self->bytes, size);
}

static void claim_close(http_reply *outer) {
    claim *self = CONTAINER_OF(outer, claim, outer);
    leave_carrier(self);
    if (self->refetch)
        refetch_close(self->refetch);
    task_cancel(&self->relay);
    buffer_free(&self->bytes);
}

static void claim_relay(loop_task *relay) {
    claim *self = CONTAINER_OF(relay, claim, relay);
    if (self->resume)
        task_defer(self->resume);
    else
        body_wake(&self->outer.body);
}

/* NULL if nothing is staged for this request. */
static claim *claim_join(const step_call *call) {
    static const reply_methods reply_table = {claim_head, claim_close};
    static const body_methods body_table = {claim_peek, claim_consume};
    prefetcher *owner = call->context;
    const prefetch_route *options = call->options;
    request *req = call->req;
    if (req->is_speculative || stage_is_empty(owner->stage))
        return NULL;
    span key = match_key(&req->arena, req, options->rules);
    if (!http_method_is_safe(req->head.method))
        stage_expire(owner->stage, key); /* RFC 9111 §4.4 */
    if (!match_request_is_plain(req))
        return NULL;

    claim *self = ARENA_NEW(&req->arena, claim);
    *self = (claim){.outer = {.methods = &reply_table, .body.methods = &body_table},
                    .resume = call->resume,
                    .owner = owner,
                    .options = options,
                    .req = req};
    task_init(&self->relay, owner->loop, claim_relay);
    self->carrier = stage_join(owner->stage, key, &self->relay, req, loop_now_ms(owner->loop));
    return self->carrier ? self : NULL;
}

static step_result claim_run(step_call *call) {
    if (!call->state)
        call->state = claim_join(call);
    claim *self = call->state;
    if (!self)
        return STEP_PASS;
    pull_status status = handover_take_head(self->carrier, self->req, &self->head);
    if (status == PULL_WAIT)
        return STEP_WAIT;
    self->resume = NULL;
    if (status == PULL_READY && accept_head(self))
        return step_answer(call, &self->outer);
    claim_close(&self->outer);
    return STEP_PASS;
}

static void claim_cancel(step_call *call) {
    claim_close(&((claim *)call->state)->outer);
}

const step prefetch_claim_step = {.name = "prefetch_claim",
                                  .run = claim_run,
                                  .is_enabled = prefetch_route_is_enabled,
                                  .cancel = claim_cancel};
