#include "proxy/cache/transaction.h"

#include "proxy/cache/key.h"
#include "proxy/cache/sliced_body.h"
#include "proxy/cache/validation.h"
#include "proxy/origin/fetch.h"

/* Room for Age, Cache-Status and what the proxy adds after the cache. */
#define EXTRA_FIELDS 6

/* A smaller body is read in one piece, so a loss shows before its head is sent. */
#define REFETCH_SIZE_LEAST (64 * KIB)

/* A range that begins further than this past what a fill has written is fetched apart. */
#define RANGE_WAIT_BYTES_MOST (4 * MIB)

/* A body that is still being written may cease to be kept. The store then lets go of each part of
 * this size that no reader is in, so a reply of several ranges could lose its later ones. */
#define SEVERAL_RANGES_SIZE_MOST (256 * KIB)

/* Passed as `written` to make a client wait for its range however far off it is: its own fetch has
 * shown that the origin sends only whole bodies. */
#define WAIT_FOR_ANY_RANGE (UINT64_MAX - 1)

static memory_arena *arena_of(cache_transaction *self) {
    return &self->lookup.req->arena;
}

static bool is_within_reach(segments plan, uint64_t size, uint64_t written) {
    if (plan.count > 1 && written != size && size > SEVERAL_RANGES_SIZE_MOST)
        return false;
    for (size_t i = 0; i < plan.count; i++)
        if (plan.items[i].part.offset > written &&
            plan.items[i].part.offset - written > RANGE_WAIT_BYTES_MOST)
            return false;
    return true;
}

static void describe_for_filters(cache_transaction *self, const variant *stored,
                                 const store_alternate *response) {
    const cache_lookup *lookup = &self->lookup;
    self->for_filters = (stored_body){.object = response->object,
                                      .size = response->size,
                                      .reader = &self->cached.reader,
                                      .is_keyed_by_client = key_has_extras(&lookup->options->key) ||
                                                            lookup->req->partition.size > 0,
                                      .name = lookup->name,
                                      .tags = stored->tags,
                                      .stamp = stored->stamp};
    if (lookup->is_conditional || lookup->has_range) {
        const http_fields *fields = &self->own_head.fields;
        self->for_filters.content_type = http_fields_get(fields, HTTP_CONTENT_TYPE);
        self->for_filters.content_encoding = http_fields_get(fields, HTTP_CONTENT_ENCODING);
    }
}

/* ---- Sliced objects ---- */

static void answer_from_slices(cache_transaction *self, const sliced_object *object, segments plan,
                               bool is_adopted) {
    self->sliced = sliced_body_open(object, plan, is_adopted, &self->wake);
    self->report.left_ms =
        freshness_left_ms(&object->stored.fresh, self->lookup.options, self->lookup_ms);
    self->head = &self->own_head;
    self->source = sliced_body_content(self->sliced);
    self->state = is_adopted ? TRANSACTION_ANSWERED : TRANSACTION_PROBE_SLICES;
}

static segments plan_for_whole(cache_transaction *self, const sliced_object *object) {
    self->own_head.content_length = object->manifest.size;
    return conditional_range_apply(&self->lookup, &self->own_head, object->stored.modified_s,
                                   self->lookup_ms);
}

static bool open_sliced_body(cache_transaction *self, span manifest) {
    sliced_object object = sliced_object_of(self->per_worker, &self->lookup, manifest);
    if (!manifest_can_answer(&object.manifest, &self->lookup))
        return false;
    answer_from_slices(self, &object, plan_for_whole(self, &object), false);
    return true;
}

/* A 206 passes on as it came, unless the origin was kept from seeing that a 304 would do. */
static segments plan_for_part(cache_transaction *self, const fill_result *result) {
    if (result->replaced_conditions &&
        validation_client_has(&self->lookup.req->head.fields, &self->own_head, self->lookup_ms)) {
        validation_make_not_modified(&self->own_head);
        return (segments){0};
    }
    self->own_head.content_length = result->part.size;
    segment *only = ARENA_NEW(arena_of(self), segment);
    only->part = result->part;
    return (segments){only, 1};
}

void transaction_serve_slicing(cache_transaction *self, const fill_result *result) {
    sliced_object object =
        sliced_object_of(self->per_worker, &self->lookup, result->response.metadata);
    self->own_head = http_head_copy(result->head, arena_of(self));
    segments plan =
        result->head->status == 206 ? plan_for_part(self, result) : plan_for_whole(self, &object);
    answer_from_slices(self, &object, plan, true);
}

pull_status transaction_probe_slices(cache_transaction *self) {
    pull_status status = sliced_body_probe(self->sliced);
    if (status != PULL_READY)
        return status;
    if (self->report.forward == FORWARD_NONE && sliced_body_is_partial(self->sliced)) {
        self->report.outcome = OUTCOME_PARTIAL;
        self->report.forward = FORWARD_PARTIAL;
    }
    self->state = TRANSACTION_ANSWERED;
    return status;
}

/* ---- Any stored response ---- */

/* `own_head` is the head of the whole response. */
static bool open_cached_body(cache_transaction *self, const variant *stored,
                             const store_alternate *response, uint64_t written) {
    if (stored->is_sliced)
        return open_sliced_body(self, response->metadata);
    http_head *head = &self->own_head;
    head->content_length = response->size;
    describe_for_filters(self, stored, response);
    body_refetch *refetch =
        response->size >= REFETCH_SIZE_LEAST && store_object_may_be_lost(response->object)
            ? refetch_prepare(self->per_worker, self->lookup.options, self->lookup.req, head)
            : NULL;
    segments plan =
        conditional_range_apply(&self->lookup, head, stored->modified_s, self->lookup_ms);
    if (refetch && plan.count != 1) {
        refetch_close(refetch);
        refetch = NULL;
    }
    if (!cached_body_open(&self->cached, response->object, plan, refetch, &self->wake) ||
        !is_within_reach(plan, response->size, written)) {
        cached_body_close(&self->cached);
        return false;
    }
    self->report.left_ms = freshness_left_ms(&stored->fresh, self->lookup.options, self->lookup_ms);
    self->head = head;
    self->source = &self->cached.body;
    self->state = written == response->size ? TRANSACTION_PROBE : TRANSACTION_ANSWERED;
    return true;
}

bool transaction_serve_stored(cache_transaction *self, const variant *stored,
                              const store_alternate *response, uint64_t written) {
    memory_arena *arena = arena_of(self);
    self->own_head = variant_head(stored, arena, EXTRA_FIELDS);
    uint64_t age_ms = (uint64_t)freshness_age_ms(&stored->fresh, self->lookup_ms);
    uint64_t age_s = age_ms / 1000;
    self->report.peer.age_fraction_ms = (uint16_t)(age_ms % 1000);
    http_fields_add(&self->own_head.fields, arena, HTTP_AGE,
                    arena_decimal(arena, MIN(age_s, (uint64_t)SECONDS_MOST))); /* RFC 9111 §5.1 */
    return open_cached_body(self, stored, response, written);
}

bool transaction_serve_fetched(cache_transaction *self, const http_head *head,
                               const variant *stored, const store_alternate *response) {
    self->own_head = http_head_copy(head, arena_of(self));
    bool is_whole = self->report.outcome == OUTCOME_REVALIDATED;
    if (!open_cached_body(self, stored, response, is_whole ? response->size : WAIT_FOR_ANY_RANGE))
        return false;
    self->for_filters.tags = arena_copy(arena_of(self), stored->tags); /* the fill may end first */
    self->held = response->object;
    store_object_hold(self->held);
    return true;
}

void transaction_close_body(cache_transaction *self) {
    cached_body_close(&self->cached);
    if (self->sliced)
        sliced_body_close(self->sliced);
    self->sliced = NULL;
}

void transaction_restart(cache_transaction *self) {
    transaction_close_body(self);
    if (self->held)
        store_object_release(self->held);
    self->held = NULL;
    self->skips_store = true;
    self->report = (disposition){0};
    self->state = TRANSACTION_LOOK_UP;
}

void transaction_serve_selected(cache_transaction *self, cache_outcome outcome) {
    const selection *selected = &self->selected;
    self->report.outcome = outcome;
    if (!transaction_serve_stored(self, &selected->stored, selected->alternate,
                                  selected->alternate->size))
        transaction_restart(self);
}

void transaction_relay_from(cache_transaction *self, http_reply *origin) {
    self->origin = origin;
    self->source = &origin->body;
    self->source->reader = &self->wake;
    self->state = TRANSACTION_RELAY;
}

void transaction_relay(cache_transaction *self) {
    transaction_relay_from(self, origin_fetch(self->per_worker->origins,
                                              self->lookup.options->upstream, self->lookup.req));
}
