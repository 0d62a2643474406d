#include "proxy/cache/fill.h"

#include "base/core/clock.h"
#include "proxy/cache/fill_private.h"
#include "proxy/cache/peer_fetch.h"
#include "proxy/cache/range.h"
#include "proxy/cache/validation.h"
#include "proxy/origin/fetch.h"

/* Limits for each worker: on fills that run in the background, and on how many may be running there
 * for one more to be added that no client waits for. */
#define BACKGROUND_MOST 1024
#define UNASKED_MOST 64

_Static_assert(HTTP_LENGTH_UNKNOWN == STORE_SIZE_UNKNOWN, "lengths pass between the two");

/* ---- The head ---- */

static void queue_interim(fill *self, const http_head *head) {
    if (!self->interim)
        self->interim = arena_alloc(arena_of(self), INTERIM_HEADS_MOST * sizeof *self->interim);
    if (self->interim_count < INTERIM_HEADS_MOST)
        self->interim[self->interim_count++] = http_head_copy(head, arena_of(self));
    task_defer(self->reader);
}

/* Pulling the end of a reply with no body frees its connection for reuse. */
static void drain(http_reply *origin) {
    span bytes;
    (void)body_peek(&origin->body, &bytes);
}

/* Goes on after the result was consumed, or had no reader. May free the fill. */
static void resume(fill *self) {
    self->reader = NULL;
    self->has_result = false;
    if (self->result.outcome == FILL_STORING) {
        timer_set(&self->demand_timer, FILL_DEMAND_CHECK_MS);
        fill_pump(self);
        return;
    }
    if (self->result.outcome == FILL_SLICING) {
        if (self->purpose == TO_FETCH_WHOLE)
            fetch_debt_set(cache_of(self)->fetch_debts, self->debt_hash, SLICING_SMALL_MOST);
        store_object_release(self->result.response.object);
        fill_release_resources(self);
        slice_fetch_resume(self->slices);
        return;
    }
    if (self->result.outcome == FILL_CONFIRMED)
        drain(self->origin);
    fill_finish(self);
}

/* Pauses the fill until its reader has pulled the result. With no reader it may free the fill. */
static void set_result(fill *self, fill_result result) {
    self->result = result;
    if (!self->reader) {
        resume(self);
        return;
    }
    self->result.clone = self->lookup.req;
    self->result.peer = peer_fetch_report(self->origin);
    if (result.head && result.outcome != FILL_RELAYED) {
        self->result_head = *result.head; /* it may lie on the caller's stack */
        self->result.head = &self->result_head;
    }
    self->has_result = true;
    task_defer(self->reader);
}

static void mark_hit_for_miss(const fill *self) {
    hit_for_miss_mark(cache_of(self)->hit_for_miss, self->hash, self->lookup.traits.has_credentials,
                      loop_now_ms(self->per_worker->loop));
}

/* Looking for identity headers is slow, so it is left out where they do not count. */
static storability_request traits_for(const fill *self, const http_fields *response,
                                      const directives *control) {
    return storability_is_invited(response, control) ? self->lookup.traits
                                                     : cache_lookup_traits(&self->lookup);
}

/* Works out `packed` and `stored`. */
static void describe(fill *self, const http_head *response, const directives *control) {
    fetch_moment moment = {self->requested_ms - peer_fetch_report(self->origin).age_fraction_ms,
                           (int64_t)clock_wall_ms(), self->basis.stamp};
    self->packed = variant_pack(&self->lookup, response, control, &moment);
    bool is_read = variant_read(&self->stored, self->packed);
    ASSERT(is_read);
}

/* Whether the response in `stored` could answer a plain request made when the fetch began. */
static bool is_reusable(const fill *self) {
    static const http_fields none;
    directives plain = directives_of_request(&none);
    freshness arrived = freshness_without_wait(&self->stored.fresh, self->requested_ms);
    return freshness_judge(&arrived, &plain, self->lookup.options, self->requested_ms) !=
           REUSE_REFUSED_STALE;
}

static void share(fill *self, unsigned origin_status, const store_alternate *response) {
    if (!is_reusable(self)) {
        /* A response with a lifetime may have arrived stale by chance, from an upstream cache. That
         * alone does not mark the name. */
        if (freshness_lifetime_ms(&self->stored.fresh, self->lookup.options) == 0 ||
            self->selected.alternate)
            mark_hit_for_miss(self);
        fill_end_collapsed_fetch(self, COLLAPSED_DECLINED, origin_status);
        return;
    }
    hit_for_miss_clear(cache_of(self)->hit_for_miss, self->hash,
                       self->lookup.traits.has_credentials);
    if (self->collapsed)
        collapsed_fetch_share(self->collapsed, origin_status, response);
}

/* For a response that is not stored: wakes the followers and, if later responses are likely to be
 * refused too, marks the name hit-for-miss. */
static void decline(fill *self, storability_verdict refusal, unsigned status) {
    bool is_particular = storability_is_particular(refusal, status);
    if (!is_particular && status < 500)
        mark_hit_for_miss(self);
    fill_end_collapsed_fetch(self, is_particular ? COLLAPSED_ABANDONED : COLLAPSED_DECLINED,
                             status);
}

/* Whether a response with this status, though not stored itself, makes the selected one
 * obsolete. */
static bool supersedes(const fill *self, unsigned status) {
    const storability_request *traits = &self->lookup.traits;
    return self->selected.alternate && !traits->has_credentials && !traits->no_store &&
           (traits->is_get || self->is_validating) &&
           ((status < 400 && status != 304) || status == 404 || status == 410);
}

static void relay(fill *self, http_head *head, storability_verdict refusal) {
    if (supersedes(self, head->status))
        selection_drop(&self->selected, cache_of(self));
    decline(self, refusal, head->status);
    fill_release_resources(self);
    set_result(self, (fill_result){.outcome = FILL_RELAYED,
                                   .origin_status = head->status,
                                   .refusal = refusal,
                                   .head = head,
                                   .origin = self->origin,
                                   .replaced_conditions = self->replaced_conditions});
}

/* RFC 9111 §4.3.4. */
static void confirm(fill *self, http_head *updated, const http_head *response_head) {
    updated->fields = validation_update(arena_of(self), &updated->fields, &response_head->fields);
    directives control = directives_of_response(&updated->fields);
    storability_request traits = traits_for(self, &updated->fields, &control);
    traits.is_get = true; /* a HEAD may update it too */
    storability_verdict verdict =
        storability_judge(&traits, updated, &control, self->lookup.options);
    describe(self, updated, &control);
    if (self->selected.stored.is_sliced) {
        slice_manifest manifest = manifest_of(&self->selected.stored);
        fill_make_manifest(self, &manifest);
    }

    /* The update may have replaced the tag that a purge named. */
    const selection *selected = &self->selected;
    if (verdict == STORABLE &&
        (fill_is_outdated(self) || selection_was_purged(selected, cache_of(self), &self->lookup)))
        verdict = REFUSED_PURGED;

    store_alternate response = {self->packed, selected->alternate->object,
                                selected->alternate->size};
    if (verdict == STORABLE) {
        store_refresh(cache_of(self)->storage, selected->entry, selected->alternate, self->packed);
        if (self->collapsed)
            self->collapsed->written = response.size;
        share(self, response_head->status, &response);
    } else {
        /* These two refusals leave the response as good as it was for anonymous requests. */
        if (verdict != REFUSED_COOKIE && verdict != REFUSED_CREDENTIALS &&
            supersedes(self, updated->status))
            selection_drop(selected, cache_of(self));
        decline(self, verdict, updated->status);
    }
    set_result(self, (fill_result){.outcome = FILL_CONFIRMED,
                                   .origin_status = response_head->status,
                                   .refusal = verdict,
                                   .head = updated,
                                   .stored = &self->stored,
                                   .response = response});
}

static fill *start_unasked(cache_worker *per_worker, const cache_lookup *lookup,
                           const selection *selected, collapsed_fetch *collapsed, span range);

/* Hands the collapsed fetch to a background fill. */
static fill *start_successor(fill *self, fill_purpose purpose, span range) {
    selection replaced = {.entry = self->selected.entry};
    fill *successor =
        start_unasked(self->per_worker, &self->lookup, &replaced, self->collapsed, range);
    successor->purpose = purpose;
    self->collapsed = NULL;
    return successor;
}

/* The client's range or conditions went to the origin unchanged, since most such URLs cannot be
 * stored. If this one can, but not in slices, a background fill gets the whole. */
static storability_verdict fetch_whole_in_background(fill *self, const http_head *partial,
                                                     const http_head *whole,
                                                     const directives *control) {
    response_extent extent;
    if (slicing_extent(partial, &extent) &&
        extent.total > store_largest_body(cache_of(self)->storage))
        return REFUSED_TOO_LARGE;
    if (!self->collapsed || !(self->lookup.has_range || self->lookup.is_conditional))
        return REFUSED_STATUS;
    describe(self, whole, control);
    if (!is_reusable(self))
        return REFUSED_NO_LIFETIME;

    /* With a selected response, the last fetch has paid: its body was kept until it was needed. */
    name_hash debt_hash = fetch_debt_hash(self->hash, &partial->fields);
    uint64_t part_bytes = partial->status == 206 ? partial->content_length : 0;
    if (self->per_worker->background_count >= UNASKED_MOST ||
        !(self->selected.alternate ||
          fetch_debt_pay(cache_of(self)->fetch_debts, debt_hash, part_bytes)))
        return REFUSED_STATUS;

    start_successor(self, TO_FETCH_WHOLE, SPAN(""))->debt_hash = debt_hash;
    return REFUSED_STATUS;
}

/* For a 206 whose head cannot be stored: asks for its first bytes again, with no condition. */
static storability_verdict fetch_part_in_background(fill *self, response_extent extent) {
    byte_range part = {extent.part.offset, MIN(extent.part.size, SLICING_SMALL_MOST)};
    if (self->collapsed && self->per_worker->background_count < UNASKED_MOST)
        start_successor(self, TO_FETCH_PART, range_request(arena_of(self), part, extent.total));
    return REFUSED_STATUS;
}

/* Stores a manifest, and has the body kept in slices. After STORABLE the fill may be freed. */
static storability_verdict admit_sliced(fill *self, http_head *head, const directives *control,
                                        const slicing_plan *plan) {
    http_head whole = range_head_of_whole(arena_of(self), head);
    if (plan->extent.part.size < plan->extent.total)
        validation_remove_content_digests(&whole.fields);
    if (head->status == 206 && !http_fields_find(&whole.fields, HTTP_ACCEPT_RANGES))
        http_fields_add(&whole.fields, arena_of(self), HTTP_ACCEPT_RANGES, SPAN("bytes"));
    if (plan->stands_alone && fill_got_asked_range(self, head))
        fetch_whole_in_background(self, head, &whole, control);
    describe(self, &whole, control);
    if (fill_is_outdated(self))
        return REFUSED_PURGED;

    store_alternate manifest = {.object = fill_store_manifest(self, head, plan)};
    manifest.metadata = self->packed;
    if (!plan->stands_alone)
        share(self, 0, &manifest);
    fill_end_collapsed_fetch(self, COLLAPSED_ABANDONED, 0);
    set_result(self, (fill_result){.outcome = FILL_SLICING,
                                   .origin_status = head->status,
                                   .head = head,
                                   .stored = &self->stored,
                                   .response = manifest,
                                   .part = plan->extent.part,
                                   .replaced_conditions = self->replaced_conditions});
    return STORABLE;
}

/* Begins to store the response, or returns why not. After STORABLE the fill may be freed. */
static storability_verdict admit(fill *self, http_head *response, const directives *control) {
    if (self->reader && self->per_worker->background_count >= BACKGROUND_MOST)
        return REFUSED_BUSY;
    describe(self, response, control);
    if (fill_is_outdated(self))
        return REFUSED_PURGED;
    uint64_t size = http_status_allows_body(response->status) ? response->content_length : 0;
    self->writer = store_writer_open(cache_of(self)->storage, self->lookup.name, size, &self->task);
    if (!self->writer)
        return REFUSED_TOO_LARGE;

    store_alternate growing = {self->packed, store_writer_object(self->writer), size};
    share(self, response->status, &growing);
    self->demand = fill_demand_of_body(size, is_reusable(self), self->purpose != FOR_A_CLIENT);
    fill_enter_background(self);
    set_result(self, (fill_result){.outcome = FILL_STORING,
                                   .origin_status = response->status,
                                   .head = response,
                                   .stored = &self->stored,
                                   .response = growing});
    return STORABLE;
}

static storability_verdict try_to_store(fill *self, http_head *head) {
    if (self->origin->is_local)
        return REFUSED_ORIGIN_FAILED;
    const cache_lookup *lookup = &self->lookup;
    directives control = directives_of_response(&head->fields);
    storability_request traits = traits_for(self, &head->fields, &control);
    slicing_plan plan;
    if (head->status != 206 && head->status != 304) {
        storability_verdict verdict = storability_judge(&traits, head, &control, lookup->options);
        if (verdict != STORABLE)
            return verdict;
        return fill_plan_slices(self, head, &plan) ? admit_sliced(self, head, &control, &plan)
                                                   : admit(self, head, &control);
    }
    http_head whole = range_head_of_whole(arena_of(self), head);
    storability_verdict verdict = storability_judge(&traits, &whole, &control, lookup->options);
    if (verdict != STORABLE)
        return verdict;

    /* An answer to If-Range may leave out fields such as Content-Encoding (RFC 9110 §15.3.7). */
    bool has_all_fields = !http_fields_find(&lookup->req->head.fields, HTTP_IF_RANGE);
    if (fill_plan_slices(self, head, &plan)) {
        if (has_all_fields)
            return admit_sliced(self, head, &control, &plan);
        if (!plan.stands_alone && plan.extent.total > SLICING_SMALL_MOST)
            return fetch_part_in_background(self, plan.extent);
    }
    span part = http_fields_get(&head->fields, HTTP_CONTENT_RANGE);
    if (head->status == 206 && range_is_whole(part, head->content_length) && has_all_fields)
        return admit(self, &whole, &control);
    return fetch_whole_in_background(self, head, &whole, &control);
}

/* A fill that leads no collapsed fetch has found that sharing does not work for this request,
 * unless its route never collapses any. */
static bool may_ask_peer(const fill *self) {
    return self->per_worker->peers &&
           (self->collapsed || (self->lookup.options->share_wait_ms == 0 &&
                                hit_for_miss_streak(cache_of(self)->hit_for_miss, self->hash,
                                                    self->lookup.traits.has_credentials,
                                                    loop_now_ms(self->per_worker->loop)) == 0));
}

static void send_request(fill *self, bool asks_peer) {
    const cache_lookup *lookup = &self->lookup;
    self->requested_ms = (int64_t)clock_wall_ms();
    self->origin =
        asks_peer ? peer_fetch(self->per_worker, lookup, self->selected.alternate != NULL)
                  : origin_fetch(self->per_worker->origins, lookup->options->upstream, lookup->req);
    self->origin->body.reader = &self->task;
    task_defer(&self->task);
}

static void retry_unconditionally(fill *self) {
    selection_drop(&self->selected, cache_of(self));
    self->selected.alternate = NULL;
    self->is_validating = false;
    drain(self->origin);
    reply_close(self->origin);
    http_fields_remove(&self->lookup.req->head.fields, HTTP_IF_NONE_MATCH);
    http_fields_remove(&self->lookup.req->head.fields, HTTP_IF_MODIFIED_SINCE);
    send_request(self, false);
}

/* Returns whether the answer was about the selected response, and so has been dealt with. */
static bool take_validation(fill *self, const http_head *response_head) {
    http_head stored = variant_head(&self->selected.stored, arena_of(self), 0);
    stored.content_length = self->selected.stored.is_sliced
                                ? manifest_of(&self->selected.stored).size
                                : self->selected.alternate->size;
    validation_verdict verdict =
        validation_judge(&stored, response_head, !self->lookup.traits.is_get);
    if (verdict == VALIDATION_CONFIRMED)
        confirm(self, &stored, response_head);
    else if (verdict == VALIDATION_MISTAKEN)
        retry_unconditionally(self);
    return verdict != VALIDATION_OTHER;
}

/* With no validator, a second part cannot be tied to the stored one (RFC 9111 §3.4). */
static void retry_for_whole(fill *self) {
    self->is_completing = false;
    reply_close(self->origin);
    http_fields_remove(&self->lookup.req->head.fields, HTTP_RANGE);
    send_request(self, false);
}

static void take_head(fill *self, http_head *head) {
    if (self->is_completing &&
        (head->status == 206 || http_fields_find(&head->fields, HTTP_CONTENT_RANGE) ||
         head->status == 416)) {
        retry_for_whole(self);
        return;
    }
    if (head->status >= 500 &&
        cache_change_count(cache_of(self), self->hash) == self->basis.changes &&
        selection_covers_error(&self->selected, cache_of(self), &self->lookup, head->status)) {
        fill_end_collapsed_fetch(self, COLLAPSED_DECLINED, head->status);
        set_result(self,
                   (fill_result){.outcome = FILL_STALE_IF_ERROR, .origin_status = head->status});
        return;
    }
    if (self->is_validating && take_validation(self, head))
        return;
    storability_verdict verdict = try_to_store(self, head);
    if (verdict != STORABLE)
        relay(self, head, verdict);
}

static void run(loop_task *task) {
    fill *self = CONTAINER_OF(task, fill, task);
    if (self->has_result)
        return;
    if (self->writer) {
        fill_pump(self);
        return;
    }
    for (http_head *head; reply_head(self->origin, &head) == PULL_READY;) {
        if (!reply_head_is_interim(head)) {
            take_head(self, head);
            return;
        }
        if (self->reader)
            queue_interim(self, head);
    }
}

/* ---- Pulling the result ---- */

const http_head *fill_next_interim(fill *self) {
    return self->interim_pulled < self->interim_count ? &self->interim[self->interim_pulled++]
                                                      : NULL;
}

const fill_result *fill_peek(const fill *self) {
    return self->has_result ? &self->result : NULL;
}

void fill_consume(fill *self) {
    ASSERT(self->has_result);
    /* A relayed fill has nothing left to release: it lies in the clone, which the caller now owns.
     */
    if (self->result.outcome != FILL_RELAYED)
        resume(self);
}

void fill_leave(fill *self) {
    if (self->has_result) {
        resume(self);
        return;
    }
    self->reader = NULL;

    /* A head that is about to come is worth a short wait, since a client that left may well ask
     * again. But a cancelled prefetch was a wrong guess. */
    bool is_worth_keeping =
        !self->lookup.req->is_speculative && self->per_worker->background_count < UNASKED_MOST;
    if (self->collapsed && (is_worth_keeping || fill_has_audience(self))) {
        fill_enter_background(self);
        timer_set(&self->demand_timer, FILL_DEMAND_CHECK_MS);
    } else {
        fill_finish(self);
    }
}

/* ---- Starting ---- */

static fill *create(cache_worker *per_worker, const cache_lookup *lookup, const selection *selected,
                    collapsed_fetch *collapsed) {
    request *clone = request_clone(lookup->req);
    fill *self = arena_alloc(&clone->arena, sizeof *self);
    *self = (fill){.per_worker = per_worker,
                   .collapsed = collapsed,
                   .lookup = cache_lookup_for_clone(lookup, clone),
                   .hash = cache_hash_name(per_worker->shared_cache, lookup->name),
                   .selected = *selected};
    self->basis =
        collapsed ? collapsed->basis : fetch_basis_now(per_worker->shared_cache, self->hash);
    if (selected->entry)
        store_entry_hold(selected->entry);
    task_init(&self->task, per_worker->loop, run);
    timer_init(&self->demand_timer, per_worker->loop, fill_check_demand);
    return self;
}

static void ask_for_range(fill *self, span range) {
    http_fields_add(&self->lookup.req->head.fields, arena_of(self), HTTP_RANGE,
                    arena_copy(arena_of(self), range));
}

static void begin(fill *self) {
    /* A purge may have come since the selection was made. Any later one is caught by the basis. */
    if (selection_was_purged(&self->selected, cache_of(self), &self->lookup))
        self->selected.alternate = NULL;
    if (self->selected.alternate) {
        /* Copied, since a relayed reply keeps the clone after the entry is let go. */
        http_head stored = variant_head(&self->selected.stored, arena_of(self), 0);
        http_fields validators = http_fields_copy(&stored.fields, arena_of(self));
        self->is_validating =
            validation_add_conditions(&self->lookup.req->head.fields, arena_of(self), &validators);
        self->replaced_conditions = self->is_validating;
    }
    send_request(self, may_ask_peer(self));
}

fill *fill_start(cache_worker *per_worker, const cache_lookup *lookup, const selection *selected,
                 collapsed_fetch *collapsed, loop_task *reader) {
    fill *self = create(per_worker, lookup, selected, collapsed);
    self->reader = reader;
    if (!selected->alternate && selected->miss == FORWARD_PARTIAL) {
        span rest = fill_range_to_complete(self);
        self->is_completing = rest.size > 0;
        if (self->is_completing)
            ask_for_range(self, rest);
    }
    begin(self);
    return self;
}

static fill *start_unasked(cache_worker *per_worker, const cache_lookup *lookup,
                           const selection *selected, collapsed_fetch *collapsed, span range) {
    fill *self = create(per_worker, lookup, selected, collapsed);
    request *clone = self->lookup.req;
    cache_lookup_make_plain(clone);
    if (range.size > 0)
        ask_for_range(self, range);
    cache_lookup_init(&self->lookup, clone, lookup->options);
    fill_enter_background(self);
    begin(self);
    return self;
}

void fill_start_background(cache_worker *per_worker, const cache_lookup *lookup,
                           const selection *selected, collapsed_fetch *collapsed) {
    if (per_worker->background_count >= BACKGROUND_MOST)
        collapsed_fetch_end(collapsed, COLLAPSED_DECLINED, 0);
    else
        start_unasked(per_worker, lookup, selected, collapsed, SPAN(""))->purpose = TO_REFRESH;
}
