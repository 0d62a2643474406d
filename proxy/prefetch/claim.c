/* The reply to a request whose object was prefetched. Whatever goes wrong with the prefetch, the
 * request gets its own fetch. That holds even in mid-body, where an origin may have given up on the
 * connection that we held: the rest is then rescued. */
#include "base/core/clock.h"
#include "proxy/cache/freshness.h"
#include "proxy/cache/refetch.h"
#include "proxy/cache/validation.h"
#include "proxy/options.h"
#include "proxy/pipeline/pipeline.h"
#include "proxy/prefetch/match.h"
#include "proxy/prefetch/prefetcher.h"

/* Lies in the request's arena. */
typedef struct claim {
    http_reply outer;
    loop_task relay;
    prefetcher *owner;
    request *req;

    handover *carrier; /* while the staged reply is of use */
    http_head head;
    buffer bytes;
    body_refetch *refetch;
    byte_range whole;

    http_reply *own; /* the request's own fetch, if the staged head would not do */
    body *source;    /* that fetch's body or the rescue's, once the carrier is gone */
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
                         &req->route->cache, &self->head.fields)) {
        prefetch_count_outcome(PREFETCH_EXPIRED);
        return false;
    }
    prefetch_count_outcome(PREFETCH_USED);
    mark_prefetched(&self->head, &req->arena);
    if (client_has_it(self)) {
        validation_make_not_modified(&self->head);
        leave_carrier(self);
    } else {
        self->refetch = refetch_prepare(req, &self->head);
        self->whole = (byte_range){0, self->head.content_length};
    }
    return true;
}

static pull_status claim_head(http_reply *outer, http_head **head) {
    claim *self = CONTAINER_OF(outer, claim, outer);
    if (!self->own) {
        *head = &self->head;
        pull_status status = handover_take_head(self->carrier, self->req, *head);
        if (status == PULL_WAIT || (status == PULL_READY && accept_head(self)))
            return status;
        self->own = pipeline_fetch(self->req);
        read_from(self, &self->own->body);
    }
    pull_status status = reply_head(self->own, head);
    outer->is_local = self->own->is_local;
    return status;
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
    if (self->own)
        reply_close(self->own);
    task_cancel(&self->relay);
    buffer_free(&self->bytes);
}

static void claim_relay(loop_task *relay) {
    body_wake(&CONTAINER_OF(relay, claim, relay)->outer.body);
}

http_reply *prefetch_claim(prefetcher *self, request *req, const prefetch_options *rules) {
    static const reply_methods reply_table = {claim_head, claim_close};
    static const body_methods body_table = {claim_peek, claim_consume};
    if (stage_is_empty(self->stage))
        return NULL;
    span key = match_key(&req->arena, req, rules);
    if (!http_method_is_safe(req->head.method))
        stage_expire(self->stage, key); /* RFC 9111 §4.4 */
    if (!match_request_is_plain(req))
        return NULL;

    claim *made = ARENA_NEW(&req->arena, claim);
    made->outer = (http_reply){.methods = &reply_table, .body.methods = &body_table};
    made->owner = self;
    made->req = req;
    task_init(&made->relay, self->loop, claim_relay);
    made->carrier = stage_join(self->stage, key, &made->relay, req, loop_now_ms(self->loop));
    return made->carrier ? &made->outer : NULL;
}
