#include "proxy/cache/miss.h"

#include "base/core/clock.h"
#include "base/telemetry/metrics.h"
#include "proxy/cache/validation.h"
#include "proxy/cache/vary.h"

/* How many collapsed fetches one request may join before it fetches alone. It may need a second to
 * get the right variant, and a third after a purge or an abandoned fetch. */
#define JOINS_MOST 3

METRIC_GAUGE(following, METRICS_PROXY, "tlsfarm_cache_following_requests",
             "Requests that are waiting for, or reading, another request's fetch.");

typedef enum share_verdict {
    SHARE_USABLE,
    SHARE_OTHER_VARIANT,
    SHARE_OUTDATED, /* for everyone */
    SHARE_REFUSED_BY_REQUEST,
} share_verdict;

/* Requests share a fetch only if they have the same name, the same values for the fields in `vary`,
 * and either all have credentials or none has. */
static collapsed_fetch *join(const cache *shared_cache, const cache_lookup *lookup, span vary,
                             const fetch_basis *basis, bool *is_new) {
    buffer key = {0};
    buffer_append(&key, lookup->name);
    buffer_append(&key, lookup->traits.has_credentials ? SPAN("\r+") : SPAN("\r-"));
    vary_append_selector(&key, vary, lookup->req);
    collapsed_fetch *collapsed =
        collapsed_fetch_join(shared_cache->collapsed_fetches, buffer_span(&key), basis, is_new);
    buffer_free(&key);
    return collapsed;
}

/* `stored` is the fetch's response. Before that has come, only its stamp is set. */
static bool is_outdated(const cache *shared_cache, const cache_lookup *lookup,
                        const collapsed_fetch *collapsed, const variant *stored) {
    name_hash hash = cache_hash_name(shared_cache, lookup->name);
    return cache_change_count(shared_cache, hash) != collapsed->basis.changes ||
           purger_judge(shared_cache->purges, lookup, stored) != PURGE_CLEAR;
}

/* Freshness is judged as of `lookup_ms`, so the time spent waiting is not held against it. */
static share_verdict judge_shared(const cache *shared_cache, const cache_lookup *lookup,
                                  const collapsed_fetch *collapsed, int64_t lookup_ms,
                                  variant *stored) {
    if (!variant_read(stored, collapsed->response.metadata) ||
        is_outdated(shared_cache, lookup, collapsed, stored))
        return SHARE_OUTDATED;
    if (!variant_is_selected(stored, lookup->req))
        return SHARE_OTHER_VARIANT;
    if (variant_guess_excludes(stored, lookup))
        return SHARE_REFUSED_BY_REQUEST;
    stored->fresh = freshness_without_wait(&stored->fresh, lookup_ms);
    switch (freshness_judge(&stored->fresh, &lookup->control, lookup->options, lookup_ms)) {
    case REUSE_REFUSED_STALE:
        return SHARE_OUTDATED;
    case REUSE_REFUSED_BY_REQUEST:
        return SHARE_REFUSED_BY_REQUEST;
    default:
        return SHARE_USABLE;
    }
}

bool miss_is_being_stored(const cache *shared_cache, const cache_lookup *lookup, span vary) {
    bool is_new;
    variant stored;
    collapsed_fetch *collapsed = join(shared_cache, lookup, vary, NULL, &is_new);
    bool is_usable = collapsed && collapsed->state == COLLAPSED_SHARED &&
                     judge_shared(shared_cache, lookup, collapsed, (int64_t)clock_wall_ms(),
                                  &stored) == SHARE_USABLE;
    collapsed_fetch_release(collapsed);
    return is_usable;
}

void miss_revalidate_in_background(cache_transaction *self) {
    const cache *shared_cache = self->per_worker->shared_cache;
    fetch_basis basis =
        fetch_basis_now(shared_cache, cache_hash_name(shared_cache, self->lookup.name));
    bool is_new;
    collapsed_fetch *collapsed =
        join(shared_cache, &self->lookup, self->selected.vary, &basis, &is_new);
    if (is_new)
        fill_start_background(self->per_worker, &self->lookup, &self->selected, collapsed);
    else
        collapsed_fetch_release(collapsed);
}

/* ---- Leading ---- */

/* Copies them, since the fill may end before the client has pulled them all. */
static bool take_interim_heads(cache_transaction *self) {
    memory_arena *arena = &self->lookup.req->arena;
    unsigned count_before = self->interim_count;
    for (const http_head *head; (head = fill_next_interim(self->own_fill));) {
        if (!self->interim)
            self->interim = arena_alloc(arena, INTERIM_HEADS_MOST * sizeof *self->interim);
        if (self->interim_count < INTERIM_HEADS_MOST)
            self->interim[self->interim_count++] = http_head_copy(head, arena);
    }
    return self->interim_count > count_before;
}

/* Gives the 304 that the origin would have given, had it seen the client's conditions. */
static void apply_conditions(cache_transaction *self) {
    request *req = self->lookup.req;
    if (!validation_client_has(&req->head.fields, self->head, (int64_t)clock_wall_ms()))
        return;
    validation_make_not_modified(self->head);
    bool is_open = cached_body_open(&self->cached, NULL, (segments){0}, NULL, &self->wake);
    ASSERT(is_open);
    self->source = &self->cached.body;
}

static void take_result(cache_transaction *self, const fill_result *result) {
    self->report.origin_status = result->origin_status;
    self->report.refusal = result->refusal;
    self->report.peer = result->peer;
    request_take_attempt(self->lookup.req, result->clone);
    switch (result->outcome) {
    case FILL_RELAYED:
        self->lookup.req->refusal = result->clone->refusal;
        self->origin = result->origin;
        self->clone = result->clone;
        self->head = result->head;
        self->source = &result->origin->body;
        self->source->reader = &self->wake;
        self->state = TRANSACTION_ANSWERED;
        if (result->replaced_conditions)
            apply_conditions(self);
        break;
    case FILL_STORING:
    case FILL_CONFIRMED:
        self->report.outcome = result->outcome == FILL_STORING ? OUTCOME_MISS : OUTCOME_REVALIDATED;
        self->report.is_stored = result->outcome == FILL_STORING;
        if (!transaction_serve_fetched(self, result->head, result->stored, &result->response)) {
            self->report = (disposition){.forward = self->report.forward};
            transaction_relay(self);
        }
        break;
    case FILL_SLICING:
        self->report.is_stored = true;
        transaction_serve_slicing(self, result);
        break;
    case FILL_STALE_IF_ERROR:
        transaction_serve_selected(self, OUTCOME_STALE_IF_ERROR);
        break;
    }
}

bool miss_lead(cache_transaction *self) {
    bool has_interim = take_interim_heads(self);
    const fill_result *result = fill_peek(self->own_fill);
    if (!result)
        return has_interim;
    take_result(self, result);
    fill_consume(self->own_fill);
    self->own_fill = NULL;
    return true;
}

/* `collapsed` may be NULL. */
static void lead(cache_transaction *self, collapsed_fetch *collapsed) {
    self->own_fill =
        fill_start(self->per_worker, &self->lookup, &self->selected, collapsed, &self->wake);
    self->state = TRANSACTION_LEAD;
}

/* Another fill may have ended between this request's lookup and its joining a collapsed fetch. */
static bool has_store_changed(const cache_transaction *self) {
    const store_entry *entry =
        store_peek(self->per_worker->shared_cache->storage, self->lookup.name);
    if (!entry)
        return false;
    bool has_changed = entry != self->selected.entry;
    store_entry_release(entry);
    return has_changed;
}

/* ---- Following ---- */

static void on_wait_timeout(loop_timer *wait_timer) {
    body_wake(&CONTAINER_OF(wait_timer, cache_transaction, wait_timer)->reply.body);
}

static void follow(cache_transaction *self, collapsed_fetch *collapsed) {
    metric_add(&following, 1);
    self->followed = collapsed;
    self->follower.wake = &self->wake;
    collapsed_fetch_follow(collapsed, &self->follower);
    timer_init(&self->wait_timer, self->per_worker->loop, on_wait_timeout);
    timer_set(&self->wait_timer, self->lookup.options->share_wait_ms);
    self->state = TRANSACTION_FOLLOW;
}

void miss_leave(cache_transaction *self) {
    if (self->own_fill)
        fill_leave(self->own_fill);
    self->own_fill = NULL;
    if (self->followed) {
        metric_subtract(&following, 1);
        timer_stop(&self->wait_timer);
        collapsed_fetch_leave(self->followed, &self->follower);
        collapsed_fetch_release(self->followed);
    }
    self->followed = NULL;
}

static void fetch_alone(cache_transaction *self) {
    miss_leave(self);
    lead(self, NULL);
}

static void look_again(cache_transaction *self) {
    miss_leave(self);
    self->state = TRANSACTION_LOOK_UP;
}

static void use_shared(cache_transaction *self, const variant *stored) {
    const collapsed_fetch *collapsed = self->followed;
    bool lacks_length = self->lookup.has_range && collapsed->response.size == STORE_SIZE_UNKNOWN;
    if (lacks_length ||
        !transaction_serve_stored(self, stored, &collapsed->response, collapsed->written)) {
        miss_leave(self);
        transaction_relay(self);
        return;
    }
    timer_stop(&self->wait_timer);
    self->report.outcome = OUTCOME_COLLAPSED;
    self->report.origin_status = collapsed->origin_status;
}

static void take_shared(cache_transaction *self) {
    variant stored;
    switch (judge_shared(self->per_worker->shared_cache, &self->lookup, self->followed,
                         self->lookup_ms, &stored)) {
    case SHARE_USABLE:
        use_shared(self, &stored);
        break;
    case SHARE_OTHER_VARIANT:
        self->vary = arena_copy(&self->lookup.req->arena, stored.vary);
        look_again(self);
        break;
    case SHARE_OUTDATED:
        collapsed_fetch_withdraw(self->followed);
        look_again(self);
        break;
    case SHARE_REFUSED_BY_REQUEST:
        fetch_alone(self);
        break;
    }
}

static void take_declined(cache_transaction *self) {
    const cache *shared_cache = self->per_worker->shared_cache;
    unsigned status = self->followed->origin_status;
    if (cache_change_count(shared_cache, self->hash) != self->followed->basis.changes ||
        !selection_covers_error(&self->selected, shared_cache, &self->lookup, status)) {
        fetch_alone(self);
        return;
    }
    miss_leave(self);
    self->report.origin_status = status;
    transaction_serve_selected(self, OUTCOME_STALE_IF_ERROR);
}

bool miss_follow(cache_transaction *self) {
    collapsed_fetch_state state = self->followed->state;
    switch (state) {
    case COLLAPSED_WAITING:
        if (timer_is_set(&self->wait_timer))
            return false;
        collapsed_fetch_withdraw(self->followed); /* it may be stuck: let nobody else wait for it */
        fetch_alone(self);
        break;
    case COLLAPSED_SHARED:
        take_shared(self);
        break;
    case COLLAPSED_DECLINED:
        take_declined(self);
        break;
    case COLLAPSED_ABANDONED:
        look_again(self);
        break;
    }
    return true;
}

/* ---- Choosing between them ---- */

static bool may_collapse(const cache_transaction *self) {
    return self->join_count < JOINS_MOST && self->lookup.options->share_wait_ms > 0 &&
           !self->lookup.expects_a_stream && !self->skips_store;
}

/* A fetch that began before the request did cannot satisfy these (RFC 9111 §5.2.1.4). */
static bool demands_own_fetch(const cache_lookup *lookup) {
    return lookup->options->obey_client &&
           (lookup->control.no_cache || lookup->control.max_age_s == 0);
}

static void follow_or_lead(cache_transaction *self) {
    const cache *shared_cache = self->per_worker->shared_cache;
    const cache_lookup *lookup = &self->lookup;
    self->join_count++;
    fetch_basis basis = fetch_basis_now(shared_cache, self->hash);
    bool may_lead = lookup->traits.is_get && !lookup->traits.no_store, is_new;
    collapsed_fetch *collapsed =
        join(shared_cache, lookup, self->vary.size > 0 ? self->vary : self->selected.vary,
             may_lead ? &basis : NULL, &is_new);
    if (is_new && has_store_changed(self)) {
        collapsed_fetch_end(collapsed, COLLAPSED_ABANDONED, 0);
        self->state = TRANSACTION_LOOK_UP;
    } else if (is_new || !collapsed) {
        lead(self, collapsed);
    } else if (demands_own_fetch(lookup)) {
        collapsed_fetch_release(collapsed);
        lead(self, NULL);
    } else if (is_outdated(shared_cache, lookup, collapsed,
                           &(variant){.stamp = collapsed->basis.stamp})) {
        collapsed_fetch_withdraw(collapsed);
        collapsed_fetch_release(collapsed);
        self->state = TRANSACTION_LOOK_UP;
    } else {
        follow(self, collapsed);
    }
}

void miss_begin(cache_transaction *self) {
    const hit_for_miss_table *hit_for_miss = self->per_worker->shared_cache->hit_for_miss;
    self->hash = cache_hash_name(self->per_worker->shared_cache, self->lookup.name);
    unsigned streak =
        hit_for_miss_streak(hit_for_miss, self->hash, self->lookup.traits.has_credentials,
                            loop_now_ms(self->per_worker->loop));
    if (streak == HIT_FOR_MISS_STREAK_MOST && !self->selected.alternate) {
        self->skips_fill = true;
        transaction_relay(self);
    } else if (streak == 0 && may_collapse(self)) {
        follow_or_lead(self);
    } else {
        lead(self, NULL);
    }
}

/* Looking for identity headers is slow, and they can only forbid storing. Nearly every relayed
 * reply is refused without them. */
static storability_verdict judge_relayed(const cache_lookup *lookup, const http_head *head) {
    directives control = directives_of_response(&head->fields);
    storability_verdict verdict =
        storability_judge(&lookup->traits, head, &control, lookup->options);
    if (verdict != STORABLE)
        return verdict;
    storability_request traits = cache_lookup_traits(lookup);
    return storability_judge(&traits, head, &control, lookup->options);
}

void miss_judge_relayed(cache_transaction *self) {
    const cache_lookup *lookup = &self->lookup;
    const http_head *head = self->head;
    hit_for_miss_table *hit_for_miss = self->per_worker->shared_cache->hit_for_miss;
    storability_verdict verdict =
        self->origin->is_local ? REFUSED_ORIGIN_FAILED : judge_relayed(lookup, head);
    if (verdict == STORABLE)
        hit_for_miss_clear(hit_for_miss, self->hash, lookup->traits.has_credentials);
    else if (head->status < 500 && !storability_is_particular(verdict, head->status))
        hit_for_miss_mark(hit_for_miss, self->hash, lookup->traits.has_credentials,
                          loop_now_ms(self->per_worker->loop));
    self->report.refusal = verdict == STORABLE ? REFUSED_LATELY_UNCACHEABLE : verdict;
}
