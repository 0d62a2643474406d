/* The reply to a request whose object was prefetched. Whatever goes wrong with the prefetch, the
 * request gets its own fetch. That holds even in mid-body, where an origin may have given up on the
 * connection that we held: if the new reply begins with the bytes already sent, it carries on. */
#include "base/clock.h"
#include "base/memory.h"
#include "proxy/cache/freshness.h"
#include "proxy/cache/validation.h"
#include "proxy/http/pipeline.h"
#include "proxy/prefetch/match.h"
#include "proxy/prefetch/prefetcher.h"

#include <xxhash.h>

typedef enum claim_phase {
    CLAIM_STAGED,
    CLAIM_NOT_MODIFIED,
    CLAIM_REFETCHING, /* the staged body broke off */
    CLAIM_SKIPPING,
    CLAIM_FETCHED,
    CLAIM_FAILED,
} claim_phase;

/* Lies in the request's arena. */
typedef struct claim {
    reply outer;
    task relay;
    request *asked;
    claim_phase phase;

    handover *carrier; /* until the own fetch begins */
    http_head head;
    buffer bytes;

    reply *own; /* the request's own fetch */

    /* What the own fetch must repeat. */
    unsigned status;
    uint64_t content_length, sent_bytes, skipped_bytes;
    span entity_tag, coding;
    XXH3_state_t *digest;
    XXH128_hash_t sent_digest;
} claim;

static void fetch_own(claim *self) {
    handover_leave(self->carrier);
    self->carrier = NULL;
    self->own = pipeline_fetch(self->asked);
    self->own->body.reader = &self->relay;
}

/* The last member of Cache-Status is ours (RFC 9211 §2). */
static void mark_prefetched(http_head *head, arena *pool) {
    for (size_t i = head->fields.count; i > 0; i--) {
        http_field *field = &head->fields.items[i - 1];
        if (field->id == HTTP_CACHE_STATUS) {
            field->value = arena_join(pool, field->value, SPAN("; "), SPAN("prefetched"));
            return;
        }
    }
}

static bool client_has_it(const claim *self) {
    int64_t now_ms = (int64_t)clock_wall_ms(), modified_s;
    if (!field_date(&self->head.fields, HTTP_LAST_MODIFIED, now_ms, &modified_s))
        modified_s = INT64_MAX;
    return validation_is_not_modified(&self->asked->head.fields, &self->head, modified_s, now_ms);
}

static void accept_head(claim *self) {
    prefetch_count_outcome(PREFETCH_USED);
    mark_prefetched(&self->head, &self->asked->arena);
    if (client_has_it(self)) {
        validation_make_not_modified(&self->head);
        self->phase = CLAIM_NOT_MODIFIED;
        return;
    }
    self->status = self->head.status;
    self->content_length = self->head.content_length;
    self->entity_tag = http_fields_get(&self->head.fields, HTTP_ETAG);
    self->coding = http_fields_get(&self->head.fields, HTTP_CONTENT_ENCODING);
    self->digest = memory_checked(XXH3_createState());
    XXH3_128bits_reset(self->digest);
}

static pull_status claim_head(reply *outer, http_head **head) {
    claim *self = CONTAINER_OF(outer, claim, outer);
    if (self->phase == CLAIM_STAGED) {
        *head = &self->head;
        pull_status status = handover_take_head(self->carrier, self->asked, *head);
        if (status == PULL_READY)
            accept_head(self);
        if (status != PULL_FAILED)
            return status;
        fetch_own(self);
        self->phase = CLAIM_FETCHED;
    }
    pull_status status = reply_head(self->own, head);
    outer->is_local = self->own->is_local;
    return status;
}

/* Each of the next three either gives the body's status, or changes the phase. */

static pull_status peek_staged(claim *self, span *bytes) {
    pull_status status = PULL_READY;
    if (buffer_size(&self->bytes) == 0)
        status = handover_take_bytes(self->carrier, &self->bytes, &self->outer.body.trailers);
    *bytes = buffer_span(&self->bytes);
    if (status == PULL_FAILED) {
        self->sent_digest = XXH3_128bits_digest(self->digest);
        XXH3_128bits_reset(self->digest);
        fetch_own(self);
        self->phase = CLAIM_REFETCHING;
    }
    return status;
}

static pull_status await_same_head(claim *self) {
    http_head *head;
    do {
        if (reply_head(self->own, &head) != PULL_READY)
            return PULL_WAIT;
    } while (reply_head_is_interim(head));
    bool is_same = head->status == self->status && head->content_length == self->content_length &&
                   span_equal(http_fields_get(&head->fields, HTTP_ETAG), self->entity_tag) &&
                   span_equal(http_fields_get(&head->fields, HTTP_CONTENT_ENCODING), self->coding);
    self->phase = is_same ? CLAIM_SKIPPING : CLAIM_FAILED;
    return PULL_WAIT;
}

static pull_status skip_sent_bytes(claim *self) {
    while (self->skipped_bytes < self->sent_bytes) {
        span bytes;
        pull_status status = body_peek(&self->own->body, &bytes);
        if (status == PULL_WAIT)
            return PULL_WAIT;
        if (status != PULL_READY)
            break;
        bytes = span_first(bytes, self->sent_bytes - self->skipped_bytes);
        XXH3_128bits_update(self->digest, bytes.data, bytes.size);
        self->skipped_bytes += bytes.size;
        body_consume(&self->own->body, bytes.size);
    }
    bool is_same = self->skipped_bytes == self->sent_bytes &&
                   XXH128_isEqual(XXH3_128bits_digest(self->digest), self->sent_digest);
    self->phase = is_same ? CLAIM_FETCHED : CLAIM_FAILED;
    return PULL_WAIT;
}

static pull_status claim_peek(body *outer, span *bytes) {
    claim *self = CONTAINER_OF(outer, claim, outer.body);
    pull_status status = PULL_END;
    if (self->phase == CLAIM_STAGED)
        status = peek_staged(self, bytes);
    if (self->phase == CLAIM_REFETCHING)
        status = await_same_head(self);
    if (self->phase == CLAIM_SKIPPING)
        status = skip_sent_bytes(self);
    if (self->phase == CLAIM_FETCHED) {
        status = body_peek(&self->own->body, bytes);
        outer->trailers = self->own->body.trailers;
    }
    return self->phase == CLAIM_FAILED ? PULL_FAILED : status;
}

static void claim_consume(body *outer, size_t size) {
    claim *self = CONTAINER_OF(outer, claim, outer.body);
    if (self->phase == CLAIM_FETCHED) {
        body_consume(&self->own->body, size);
        return;
    }
    XXH3_128bits_update(self->digest, buffer_span(&self->bytes).data, size);
    self->sent_bytes += size;
    buffer_consume(&self->bytes, size);
}

static void claim_close(reply *outer) {
    claim *self = CONTAINER_OF(outer, claim, outer);
    if (self->carrier)
        handover_leave(self->carrier);
    if (self->own)
        reply_close(self->own);
    task_cancel(&self->relay);
    buffer_free(&self->bytes);
    XXH3_freeState(self->digest);
}

static void claim_relay(task *relay) {
    body_wake(&CONTAINER_OF(relay, claim, relay)->outer.body);
}

reply *prefetch_claim(prefetcher *self, request *asked, const prefetch_options *rules) {
    static const reply_methods reply_table = {claim_head, claim_close};
    static const body_methods body_table = {claim_peek, claim_consume};
    if (stage_is_empty(self->stage))
        return NULL;
    span key = match_key(&asked->arena, asked, rules);
    if (!http_method_is_safe(asked->head.method))
        stage_expire(self->stage, key); /* RFC 9111 §4.4 */
    if (!match_request_is_plain(asked))
        return NULL;

    claim *made = ARENA_NEW(&asked->arena, claim);
    made->outer = (reply){.methods = &reply_table, .body.methods = &body_table};
    made->asked = asked;
    task_init(&made->relay, self->events, claim_relay);
    made->carrier = stage_join(self->stage, key, &made->relay, asked, loop_now_ms(self->events));
    return made->carrier ? &made->outer : NULL;
}
