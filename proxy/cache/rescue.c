#include "proxy/cache/rescue.h"

#include "base/core/memory.h"
#include "base/telemetry/metrics.h"
#include "proxy/cache/question.h"
#include "proxy/cache/validation.h"
#include "proxy/origin/fetch.h"

#include <xxhash.h>

#define TURN_BYTES_MOST MIB

METRIC_COUNTER(rescues, METRICS_PROXY, "tlsfarm_cache_rescues_total",
               "Replies that went on from the origin because the store or a prefetch lost the rest "
               "of the body.");

static const http_name identifying[] = {HTTP_ETAG, HTTP_LAST_MODIFIED, HTTP_CONTENT_ENCODING};

typedef enum rescue_stage { AWAITING_HEAD, CATCHING_UP, SENDING, FAILED } rescue_stage;

struct rescue {
    body body;
    request *req;
    unsigned status;
    uint64_t length;
    span identity[COUNT_OF(identifying)];
    XXH3_state_t *digest; /* NULL where a strong ETag vouches for the bytes */
    uint64_t sent;

    request *clone;
    http_reply *origin;
    rescue_stage stage;
    XXH128_hash_t sent_digest;
    uint64_t first, resume, end; /* places in the whole body */
    uint64_t position;
};

rescue *rescue_prepare(request *req, const http_head *whole) {
    rescue *spare = ARENA_NEW(&req->arena, rescue);
    spare->req = req;
    spare->status = whole->status;
    spare->length = whole->content_length;
    for (size_t i = 0; i < COUNT_OF(identifying); i++)
        spare->identity[i] = http_fields_get(&whole->fields, identifying[i]);
    if (validation_strong_tag(&whole->fields).size == 0) {
        spare->digest = memory_checked(XXH3_createState());
        XXH3_128bits_reset(spare->digest);
    }
    return spare;
}

void rescue_close(rescue *spare) {
    if (spare->origin) {
        reply_close(spare->origin);
        request_free(spare->clone);
    }
    XXH3_freeState(spare->digest);
}

void rescue_note_sent(rescue *spare, span bytes) {
    spare->sent += bytes.size;
    if (spare->digest)
        XXH3_128bits_update(spare->digest, bytes.data, bytes.size);
}

static bool is_same_response(const rescue *spare, const http_head *head) {
    for (size_t i = 0; i < COUNT_OF(identifying); i++)
        if (!span_equal(spare->identity[i], http_fields_get(&head->fields, identifying[i])))
            return false;
    return head->status == spare->status &&
           (head->content_length == spare->length || spare->length == HTTP_LENGTH_UNKNOWN ||
            head->content_length == HTTP_LENGTH_UNKNOWN);
}

static void await_head(rescue *spare) {
    http_head *head;
    while (spare->stage == AWAITING_HEAD && reply_head(spare->origin, &head) == PULL_READY)
        if (!reply_head_is_interim(head))
            spare->stage = is_same_response(spare, head) ? CATCHING_UP : FAILED;
}

static void catch_up(rescue *spare) {
    for (uint64_t until = spare->position + TURN_BYTES_MOST; spare->position < spare->resume;) {
        if (spare->position >= until) {
            body_wake(&spare->body);
            return;
        }
        span bytes;
        pull_status status = body_peek(&spare->origin->body, &bytes);
        if (status != PULL_READY) {
            spare->stage = status == PULL_WAIT ? CATCHING_UP : FAILED;
            return;
        }
        bool was_sent = spare->position >= spare->first;
        size_t size = MIN(bytes.size, (was_sent ? spare->resume : spare->first) - spare->position);
        if (was_sent && spare->digest)
            XXH3_128bits_update(spare->digest, bytes.data, size);
        body_consume(&spare->origin->body, size);
        spare->position += size;
    }
    bool is_same =
        !spare->digest || XXH128_isEqual(spare->sent_digest, XXH3_128bits_digest(spare->digest));
    spare->stage = is_same ? SENDING : FAILED;
}

/* The new body may have no stated length. One that proves shorter or longer than the old must fail
 * before the client has all that it was promised. */
static pull_status send_rest(rescue *spare, span *bytes) {
    if (spare->position == spare->end)
        return PULL_END;
    pull_status status = body_peek(&spare->origin->body, bytes);
    spare->body.trailers = spare->origin->body.trailers;
    if (status == PULL_END && spare->end != HTTP_LENGTH_UNKNOWN)
        return PULL_FAILED;
    if (status != PULL_READY)
        return status;
    if (bytes->size > spare->length - spare->position)
        return PULL_FAILED;
    bytes->size = MIN(bytes->size, spare->end - spare->position);
    return PULL_READY;
}

static pull_status peek(body *self, span *bytes) {
    rescue *spare = CONTAINER_OF(self, rescue, body);
    spare->origin->body.reader = self->reader;
    await_head(spare);
    if (spare->stage == CATCHING_UP)
        catch_up(spare);
    if (spare->stage == SENDING)
        return send_rest(spare, bytes);
    return spare->stage == FAILED ? PULL_FAILED : PULL_WAIT;
}

static void consume(body *self, size_t size) {
    rescue *spare = CONTAINER_OF(self, rescue, body);
    body_consume(&spare->origin->body, size);
    spare->position += size;
}

body *rescue_start(rescue *spare, byte_range part) {
    static const body_methods methods = {peek, consume};
    metric_add(&rescues, 1);
    spare->body.methods = &methods;
    spare->first = part.offset;
    spare->resume = part.offset + spare->sent;
    spare->end = part.offset + part.size; /* an unknown size comes only with offset 0 */
    if (spare->digest) {
        spare->sent_digest = XXH3_128bits_digest(spare->digest);
        XXH3_128bits_reset(spare->digest);
    }
    spare->clone = request_clone(spare->req);
    question_make_plain(spare->clone);
    spare->origin = origin_fetch(spare->clone);
    return &spare->body;
}
