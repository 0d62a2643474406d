#include "proxy/cache/refetch.h"

#include "base/core/memory.h"
#include "base/telemetry/metrics.h"
#include "proxy/cache/lookup.h"
#include "proxy/cache/parts.h"
#include "proxy/cache/slicing.h"
#include "proxy/cache/validation.h"
#include "proxy/origin/fetch.h"

#include <xxhash.h>

#define TURN_BYTES_MOST MIB

METRIC_COUNTER(refetches, METRICS_PROXY, "tlsfarm_cache_rescues_total",
               "Replies that went on from the origin because the store or a prefetch lost the rest "
               "of the body.");

static const http_name identifying[] = {HTTP_ETAG, HTTP_LAST_MODIFIED, HTTP_CONTENT_ENCODING};

typedef enum refetch_stage { AWAITING_HEAD, CATCHING_UP, SENDING, FAILED } refetch_stage;

struct body_refetch {
    origin_worker *origins;
    const upstream *upstream;
    body body;
    request *req;
    unsigned status;
    uint64_t length;
    span identity[COUNT_OF(identifying)];
    XXH3_state_t *digest; /* NULL where a strong ETag vouches for the bytes */
    uint64_t sent;

    request *clone;
    http_reply *origin;
    refetch_stage stage;
    XXH128_hash_t sent_digest;
    uint64_t first, resume, end; /* places in the whole body */
    uint64_t position;
};

body_refetch *refetch_prepare(cache_worker *per_worker, const cache_route_options *options,
                              request *req, const http_head *whole) {
    body_refetch *self = ARENA_NEW(&req->arena, body_refetch);
    self->origins = per_worker->origins;
    self->upstream = options->upstream;
    self->req = req;
    self->status = whole->status;
    self->length = whole->content_length;
    for (size_t i = 0; i < COUNT_OF(identifying); i++)
        self->identity[i] = http_fields_get(&whole->fields, identifying[i]);
    if (validation_strong_tag(&whole->fields).size == 0) {
        self->digest = memory_checked(XXH3_createState());
        XXH3_128bits_reset(self->digest);
    }
    return self;
}

void refetch_close(body_refetch *self) {
    if (self->origin) {
        reply_close(self->origin);
        request_free(self->clone);
    }
    XXH3_freeState(self->digest);
}

void refetch_note_sent(body_refetch *self, span bytes) {
    self->sent += bytes.size;
    if (self->digest)
        XXH3_128bits_update(self->digest, bytes.data, bytes.size);
}

static bool has_same_identity(const body_refetch *self, const http_head *head) {
    for (size_t i = 0; i < COUNT_OF(identifying); i++)
        if (!span_equal(self->identity[i], http_fields_get(&head->fields, identifying[i])))
            return false;
    return true;
}

static bool is_same_response(const body_refetch *self, const http_head *head) {
    return has_same_identity(self, head) && head->status == self->status &&
           (head->content_length == self->length || self->length == HTTP_LENGTH_UNKNOWN ||
            head->content_length == HTTP_LENGTH_UNKNOWN);
}

static byte_range unsent_part(const body_refetch *self) {
    return (byte_range){self->resume, self->end - self->resume};
}

static void send_request(body_refetch *self) {
    self->origin = origin_fetch(self->origins, self->upstream, self->clone);
    self->origin->body.reader = self->body.reader;
}

/* A part that will not do may only show that the origin is poor at ranges. */
static void take_part(body_refetch *self, const http_head *head) {
    response_extent extent;
    if (has_same_identity(self, head) && slicing_extent(head, &extent) &&
        extent.total == self->length && range_contains(extent.part, unsent_part(self))) {
        self->position = extent.part.offset;
        self->stage = CATCHING_UP;
        return;
    }
    reply_close(self->origin);
    http_fields_remove(&self->clone->head.fields, HTTP_RANGE);
    send_request(self);
}

static void await_head(body_refetch *self) {
    http_head *head;
    while (self->stage == AWAITING_HEAD && reply_head(self->origin, &head) == PULL_READY) {
        if (reply_head_is_interim(head))
            continue;
        if (head->status == 206 && http_fields_find(&self->clone->head.fields, HTTP_RANGE))
            take_part(self, head);
        else
            self->stage = is_same_response(self, head) ? CATCHING_UP : FAILED;
    }
}

static void catch_up(body_refetch *self) {
    for (uint64_t until = self->position + TURN_BYTES_MOST; self->position < self->resume;) {
        if (self->position >= until) {
            body_wake(&self->body);
            return;
        }
        span bytes;
        pull_status status = body_peek(&self->origin->body, &bytes);
        if (status != PULL_READY) {
            self->stage = status == PULL_WAIT ? CATCHING_UP : FAILED;
            return;
        }
        bool was_sent = self->position >= self->first;
        size_t size = MIN(bytes.size, (was_sent ? self->resume : self->first) - self->position);
        if (was_sent && self->digest)
            XXH3_128bits_update(self->digest, bytes.data, size);
        body_consume(&self->origin->body, size);
        self->position += size;
    }
    bool is_same =
        !self->digest || XXH128_isEqual(self->sent_digest, XXH3_128bits_digest(self->digest));
    self->stage = is_same ? SENDING : FAILED;
}

/* The new body may have no stated length. One that proves shorter or longer than the old must fail
 * before the client has all that it was promised. */
static pull_status send_rest(body_refetch *self, span *bytes) {
    if (self->position == self->end)
        return PULL_END;
    pull_status status = body_peek(&self->origin->body, bytes);
    self->body.trailers = self->origin->body.trailers;
    if (status == PULL_END && self->end != HTTP_LENGTH_UNKNOWN)
        return PULL_FAILED;
    if (status != PULL_READY)
        return status;
    if (bytes->size > self->length - self->position)
        return PULL_FAILED;
    bytes->size = MIN(bytes->size, self->end - self->position);
    return PULL_READY;
}

static pull_status peek(body *outer, span *bytes) {
    body_refetch *self = CONTAINER_OF(outer, body_refetch, body);
    self->origin->body.reader = outer->reader;
    await_head(self);
    if (self->stage == CATCHING_UP)
        catch_up(self);
    if (self->stage == SENDING)
        return send_rest(self, bytes);
    return self->stage == FAILED ? PULL_FAILED : PULL_WAIT;
}

static void consume(body *outer, size_t size) {
    body_refetch *self = CONTAINER_OF(outer, body_refetch, body);
    body_consume(&self->origin->body, size);
    self->position += size;
}

body *refetch_start(body_refetch *self, byte_range part) {
    static const body_methods methods = {peek, consume};
    metric_add(&refetches, 1);
    self->body.methods = &methods;
    self->first = part.offset;
    self->resume = part.offset + self->sent;
    self->end = part.offset + part.size; /* an unknown size comes only with offset 0 */
    if (self->digest) {
        self->sent_digest = XXH3_128bits_digest(self->digest);
        XXH3_128bits_reset(self->digest);
    }
    self->clone = request_clone(self->req);
    cache_lookup_make_plain(self->clone);

    /* With no strong ETag, the bytes already sent must come again to be compared. */
    if (!self->digest && self->status == 200 && self->length != HTTP_LENGTH_UNKNOWN &&
        part.size > self->sent && unsent_part(self).size < self->length)
        http_fields_add(&self->clone->head.fields, &self->clone->arena, HTTP_RANGE,
                        range_request(&self->clone->arena, unsent_part(self), self->length));
    send_request(self);
    return &self->body;
}
