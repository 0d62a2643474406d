#include "proxy/cache/miss.h"

#include "base/core/clock.h"
#include "base/telemetry/metrics.h"
#include "proxy/cache/vary.h"

/* So that no request waits behind one fetch after another. The second boarding is for the right
 * variant, and the third for a purge or a leader that learnt nothing. */
#define BOARDINGS_MOST 3

METRIC_GAUGE(following, METRICS_PROXY, "tlsfarm_cache_following_requests",
             "Requests that are waiting for, or reading, another request's fetch.");

typedef enum share_verdict {
    SHARE_USABLE,
    SHARE_OTHER_VARIANT,
    SHARE_OUTDATED, /* for everyone */
    SHARE_REFUSED_BY_REQUEST,
} share_verdict;

/* Variants fly apart once Vary is known, and so do requests with credentials. */
static flight *board(const cache *objects, const question *wanted, span vary,
                     const fetch_basis *basis, bool *is_new) {
    buffer key = {0};
    buffer_append(&key, wanted->name);
    buffer_append(&key, wanted->traits.has_credentials ? SPAN("\r+") : SPAN("\r-"));
    vary_append_selector(&key, vary, wanted->req);
    flight *shared = flight_board(objects->flights, buffer_span(&key), basis, is_new);
    buffer_free(&key);
    return shared;
}

/* `stored` is the flight's response or, before that has come, only its stamp. */
static bool is_outdated(const cache *objects, const question *wanted, const flight *shared,
                        const variant *stored) {
    hint_key key = hints_key(objects->notes, wanted->name);
    return hints_changes(objects->notes, key) != shared->basis.changes ||
           purger_judge(objects->purges, wanted, stored) != PURGE_CLEAR;
}

/* Freshness is judged as of `asked_ms`, so the time spent waiting is not held against it. */
static share_verdict judge_shared(const cache *objects, const question *wanted,
                                  const flight *shared, int64_t asked_ms, variant *stored) {
    if (!variant_read(stored, shared->response.metadata) ||
        is_outdated(objects, wanted, shared, stored))
        return SHARE_OUTDATED;
    if (!variant_is_selected(stored, wanted->req))
        return SHARE_OTHER_VARIANT;
    stored->fresh = freshness_without_wait(&stored->fresh, asked_ms);
    switch (freshness_judge(&stored->fresh, &wanted->given, wanted->options, asked_ms)) {
    case REUSE_REFUSED_STALE:
        return SHARE_OUTDATED;
    case REUSE_REFUSED_BY_REQUEST:
        return SHARE_REFUSED_BY_REQUEST;
    default:
        return SHARE_USABLE;
    }
}

bool miss_is_being_stored(const cache *objects, const question *wanted, span vary) {
    bool is_new;
    variant stored;
    flight *shared = board(objects, wanted, vary, NULL, &is_new);
    bool is_usable =
        shared && shared->state == FLIGHT_SHARED &&
        judge_shared(objects, wanted, shared, (int64_t)clock_wall_ms(), &stored) == SHARE_USABLE;
    flight_release(shared);
    return is_usable;
}

void miss_revalidate_in_background(passage *self) {
    const cache *objects = self->local->shared;
    fetch_basis basis = fill_basis(objects, hints_key(objects->notes, self->wanted.name));
    bool is_new;
    flight *shared = board(objects, &self->wanted, self->chosen.vary, &basis, &is_new);
    if (is_new)
        fill_start_background(self->local, &self->wanted, &self->chosen, shared);
    else
        flight_release(shared);
}

/* ---- Leading ---- */

static void take_interim(fill_client *client, const http_head *interim) {
    passage *self = CONTAINER_OF(client, passage, client);
    memory_arena *arena = &self->wanted.req->arena;
    if (!self->interim)
        self->interim = arena_alloc(arena, INTERIM_HEADS_MOST * sizeof *self->interim);
    if (self->interim_count < INTERIM_HEADS_MOST)
        self->interim[self->interim_count++] = http_head_copy(interim, arena);
    body_wake(&self->reply.body);
}

static void take_answer(fill_client *client, const fill_result *result) {
    passage *self = CONTAINER_OF(client, passage, client);
    self->led = NULL;
    self->done.origin_status = result->origin_status;
    self->done.refusal = result->refusal;
    switch (result->outcome) {
    case FILL_RELAYED:
        self->origin = result->origin;
        self->clone = result->clone;
        self->head = result->head;
        self->source = &result->origin->body;
        self->source->reader = &self->wake;
        self->step = STEP_ANSWERED;
        break;
    case FILL_STORING:
    case FILL_CONFIRMED:
        self->done.outcome = result->outcome == FILL_STORING ? OUTCOME_MISS : OUTCOME_REVALIDATED;
        self->done.is_stored = result->outcome == FILL_STORING;
        if (!passage_present_own(self, result->head, result->stored, &result->response)) {
            self->done = (disposition){.forward = self->done.forward};
            passage_relay(self);
        }
        break;
    case FILL_COVERED:
        passage_present_chosen(self, OUTCOME_STALE_IF_ERROR);
        break;
    }
    body_wake(&self->reply.body);
}

/* `shared` may be NULL. */
static void lead(passage *self, flight *shared) {
    self->client = (fill_client){take_interim, take_answer};
    self->led = fill_start(self->local, &self->wanted, &self->chosen, shared, &self->client);
    self->step = STEP_LEAD;
}

/* A fill may have ended between this request's look-up and its boarding. */
static bool has_store_changed(const passage *self) {
    const store_entry *entry = store_peek(self->local->shared->bytes, self->wanted.name);
    if (!entry)
        return false;
    bool has_changed = entry != self->chosen.entry;
    store_entry_release(entry);
    return has_changed;
}

/* ---- Following ---- */

static void lose_patience(loop_timer *patience) {
    body_wake(&CONTAINER_OF(patience, passage, patience)->reply.body);
}

static void follow(passage *self, flight *shared) {
    metric_add(&following, 1);
    self->followed = shared;
    self->follower.wake = &self->wake;
    flight_follow(shared, &self->follower);
    timer_init(&self->patience, self->local->loop, lose_patience);
    timer_set(&self->patience, self->wanted.options->share_wait_ms);
    self->step = STEP_FOLLOW;
}

void miss_leave(passage *self) {
    if (self->led)
        fill_leave(self->led);
    self->led = NULL;
    if (self->followed) {
        metric_subtract(&following, 1);
        timer_stop(&self->patience);
        flight_leave(self->followed, &self->follower);
        flight_release(self->followed);
    }
    self->followed = NULL;
}

static void go_alone(passage *self) {
    miss_leave(self);
    lead(self, NULL);
}

static void look_again(passage *self) {
    miss_leave(self);
    self->step = STEP_LOOK_UP;
}

static void use_shared(passage *self, const variant *stored) {
    const flight *shared = self->followed;
    bool lacks_length = self->wanted.has_range && shared->response.size == STORE_SIZE_UNKNOWN;
    if (lacks_length || !passage_present(self, stored, &shared->response, shared->written)) {
        miss_leave(self);
        passage_relay(self);
        return;
    }
    timer_stop(&self->patience);
    self->done.outcome = OUTCOME_COLLAPSED;
    self->done.origin_status = shared->origin_status;
}

static void take_shared(passage *self) {
    variant stored;
    switch (
        judge_shared(self->local->shared, &self->wanted, self->followed, self->asked_ms, &stored)) {
    case SHARE_USABLE:
        use_shared(self, &stored);
        break;
    case SHARE_OTHER_VARIANT:
        self->vary = arena_copy(&self->wanted.req->arena, stored.vary);
        look_again(self);
        break;
    case SHARE_OUTDATED:
        flight_withdraw(self->followed);
        look_again(self);
        break;
    case SHARE_REFUSED_BY_REQUEST:
        go_alone(self);
        break;
    }
}

static void take_declined(passage *self) {
    const cache *objects = self->local->shared;
    unsigned status = self->followed->origin_status;
    if (hints_changes(objects->notes, self->key) != self->followed->basis.changes ||
        !selection_covers_error(&self->chosen, objects, &self->wanted, status)) {
        go_alone(self);
        return;
    }
    miss_leave(self);
    self->done.origin_status = status;
    passage_present_chosen(self, OUTCOME_STALE_IF_ERROR);
}

bool miss_follow(passage *self) {
    flight_state state = self->followed->state;
    switch (state) {
    case FLIGHT_WAITING:
        if (timer_is_set(&self->patience))
            return false;
        flight_withdraw(self->followed); /* it may be stuck: let nobody else wait for it */
        go_alone(self);
        break;
    case FLIGHT_SHARED:
        take_shared(self);
        break;
    case FLIGHT_DECLINED:
        take_declined(self);
        break;
    case FLIGHT_ABANDONED:
        look_again(self);
        break;
    }
    return true;
}

/* ---- Choosing between them ---- */

static bool may_board(const passage *self) {
    return self->boardings < BOARDINGS_MOST && self->wanted.options->share_wait_ms > 0 &&
           !self->wanted.expects_a_stream && !self->distrusts_store;
}

/* A fetch that began before the request did cannot satisfy these (RFC 9111 §5.2.1.4). */
static bool demands_own_fetch(const question *wanted) {
    return wanted->options->obey_client && (wanted->given.no_cache || wanted->given.max_age_s == 0);
}

static void follow_or_lead(passage *self) {
    const cache *objects = self->local->shared;
    const question *wanted = &self->wanted;
    self->boardings++;
    fetch_basis basis = fill_basis(objects, self->key);
    bool may_lead = wanted->traits.is_get && !wanted->traits.no_store, is_new;
    flight *shared = board(objects, wanted, self->vary.size > 0 ? self->vary : self->chosen.vary,
                           may_lead ? &basis : NULL, &is_new);
    if (is_new && has_store_changed(self)) {
        flight_end(shared, FLIGHT_ABANDONED, 0);
        self->step = STEP_LOOK_UP;
    } else if (is_new || !shared) {
        lead(self, shared);
    } else if (demands_own_fetch(wanted)) {
        flight_release(shared);
        lead(self, NULL);
    } else if (is_outdated(objects, wanted, shared, &(variant){.stamp = shared->basis.stamp})) {
        flight_withdraw(shared);
        flight_release(shared);
        self->step = STEP_LOOK_UP;
    } else {
        follow(self, shared);
    }
}

void miss_begin(passage *self) {
    const hints *notes = self->local->shared->notes;
    self->key = hints_key(notes, self->wanted.name);
    unsigned streak = hints_unshared_streak(notes, self->key, self->wanted.traits.has_credentials,
                                            loop_now_ms(self->local->loop));
    if (streak == HINT_STREAK_MOST && !self->chosen.alternate) {
        self->skips_fill = true;
        passage_relay(self);
    } else if (streak == 0 && may_board(self)) {
        follow_or_lead(self);
    } else {
        lead(self, NULL);
    }
}

void miss_judge_relayed(passage *self) {
    const question *wanted = &self->wanted;
    const http_head *head = self->head;
    hints *notes = self->local->shared->notes;
    directives given = directives_of_response(&head->fields);
    storability_verdict verdict =
        self->origin->is_local ? REFUSED_ORIGIN_FAILED
                               : storability_judge(&wanted->traits, head, &given, wanted->options);
    if (verdict == STORABLE)
        hints_mark_shared(notes, self->key, wanted->traits.has_credentials);
    else if (head->status < 500 && !storability_is_particular(verdict, head->status))
        hints_mark_unshared(notes, self->key, wanted->traits.has_credentials,
                            loop_now_ms(self->local->loop));
    self->done.refusal = verdict == STORABLE ? REFUSED_LATELY_UNCACHEABLE : verdict;
}
