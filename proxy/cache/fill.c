#include "proxy/cache/fill.h"

#include "base/core/clock.h"
#include "base/telemetry/metrics.h"
#include "proxy/cache/range.h"
#include "proxy/cache/validation.h"
#include "proxy/origin/fetch.h"

/* For each worker: the fills that run with no client, and those of them that are kept though the
 * client left before anything was known of the response. */
#define BACKGROUND_MOST 1024
#define FORSAKEN_MOST 64

#define TURN_BYTES_MOST (256 * KIB)

_Static_assert(HTTP_LENGTH_UNKNOWN == STORE_SIZE_UNKNOWN, "lengths pass between the two");

typedef enum fill_ending { ENDED_STORED, ENDED_NOT_KEPT, ENDED_CUT_SHORT } fill_ending;
static const char *const ending_names[] = {"stored", "not-kept", "cut-short"};

METRIC_COUNTER_BY(endings, METRICS_PROXY, "tlsfarm_cache_fills_total",
                  "Bodies that began to enter the store, by how that ended.", "result",
                  ending_names);

/* Lies in the arena of its clone, `wanted.asked`. */
struct fill {
    cache_worker *local;
    loop_task task;
    list link; /* in the worker's background, once it has no client */
    fill_client *client;
    flight *shared;

    question wanted;
    hint_key key;
    selection chosen; /* holds its entry */
    bool is_validating;
    fetch_basis basis;
    int64_t requested_ms;
    http_reply *origin;

    span packed; /* the response, once it is admitted */
    variant stored;
    store_writer *writer;
    uint64_t written;
};

static const cache *cache_of(const fill *fetch) {
    return fetch->local->shared;
}

static memory_arena *arena_of(const fill *fetch) {
    return &fetch->wanted.req->arena;
}

fetch_basis fill_basis(const cache *objects, hint_key key) {
    return (fetch_basis){purger_now(objects->purges), hints_changes(objects->notes, key)};
}

/* ---- Ending ---- */

static void end_flight(fill *fetch, flight_state state, unsigned origin_status) {
    flight_end(fetch->shared, state, origin_status);
    fetch->shared = NULL;
}

/* Lets go of everything but the origin's reply and the clone. */
static void wind_up(fill *fetch) {
    end_flight(fetch, FLIGHT_ABANDONED, 0);
    if (fetch->writer)
        store_writer_abort(fetch->writer);
    if (fetch->chosen.entry)
        store_entry_release(fetch->chosen.entry);
    if (list_is_linked(&fetch->link))
        fetch->local->background_count--;
    list_remove(&fetch->link);
    fetch->origin->body.reader = NULL;
    task_cancel(&fetch->task);
}

static void finish(fill *fetch) {
    wind_up(fetch);
    reply_close(fetch->origin);
    request_free(fetch->wanted.req);
}

static void enter_background(fill *fetch) {
    fetch->client = NULL;
    if (!list_is_linked(&fetch->link)) {
        list_push_back(&fetch->local->background, &fetch->link);
        fetch->local->background_count++;
    }
}

/* A client may well ask again; a prefetch that is given up was a wrong guess. */
void fill_leave(fill *fetch) {
    bool is_worth_keeping =
        !fetch->wanted.req->is_speculative && fetch->local->background_count < FORSAKEN_MOST;
    if (fetch->shared && (is_worth_keeping || flight_has_followers(fetch->shared)))
        enter_background(fetch);
    else
        finish(fetch);
}

bool fill_withdraw_background(cache_worker *local) {
    bool is_needed = false;
    LIST_EACH (link, &local->background) {
        flight *shared = CONTAINER_OF(link, fill, link)->shared;
        if (shared) {
            flight_withdraw(shared);
            is_needed |= shared->references > 1;
        }
    }
    return is_needed;
}

void fill_end_background(cache_worker *local) {
    for (list *link; (link = list_pop_front(&local->background));)
        finish(CONTAINER_OF(link, fill, link));
}

/* ---- The body ---- */

static bool was_changed(const fill *fetch) {
    return hints_changes(cache_of(fetch)->notes, fetch->key) != fetch->basis.changes;
}

/* Whether a purge or an unsafe request has come since the fetch began. */
static bool is_outdated(const fill *fetch) {
    return was_changed(fetch) ||
           purger_judge(cache_of(fetch)->purges, &fetch->wanted, &fetch->stored) != PURGE_CLEAR;
}

/* Variants of an earlier Vary go too, so that none of them can shadow or outlast the new one. */
static bool is_sibling(const store_alternate *old, void *context) {
    const variant *newest = context;
    variant older;
    return variant_read(&older, old->metadata) && span_equal_nocase(older.vary, newest->vary) &&
           !span_equal(older.selector, newest->selector);
}

/* Whether a response that came after this one was stored while this body was on its way (RFC 9111
 * §4). One from the future shows only that the clock was set back. */
static bool is_overtaken(const fill *fetch, int64_t now_ms) {
    const store_entry *entry = store_peek(cache_of(fetch)->bytes, fetch->wanted.name);
    if (!entry)
        return false;
    selection rival;
    selection_make(&rival, cache_of(fetch), &fetch->wanted, entry);
    bool is_later = rival.alternate &&
                    rival.stored.fresh.received_ms > fetch->stored.fresh.received_ms &&
                    rival.stored.fresh.received_ms <= now_ms;
    store_entry_release(entry);
    return is_later;
}

static void commit(fill *fetch) {
    int64_t now_ms = (int64_t)clock_wall_ms();
    store_version version = {
        .metadata = fetch->packed,
        .fetch_ms = (uint64_t)MAX(now_ms - fetch->requested_ms, 0),
        .keep = is_sibling,
        .context = &fetch->stored,
    };
    pthread_mutex_t *lock = cache_change_lock(cache_of(fetch), fetch->key);
    pthread_mutex_lock(lock);
    bool is_current = !is_outdated(fetch) && !is_overtaken(fetch, now_ms);
    bool is_kept = store_writer_commit(fetch->writer, is_current ? &version : NULL);
    pthread_mutex_unlock(lock);
    fetch->writer = NULL;
    metric_add_at(&endings, is_kept ? ENDED_STORED : ENDED_NOT_KEPT, 1);
    finish(fetch);
}

static void give_up(fill *fetch, fill_ending ending) {
    metric_add_at(&endings, ending, 1);
    finish(fetch);
}

static void pump(fill *fetch) {
    body *source = &fetch->origin->body;
    for (uint64_t until = fetch->written + TURN_BYTES_MOST; fetch->written < until;) {
        span bytes;
        pull_status status = body_peek(source, &bytes);
        if (status == PULL_END) {
            commit(fetch);
            return;
        }
        if (status == PULL_FAILED || store_writer_is_unwanted(fetch->writer)) {
            give_up(fetch, status == PULL_FAILED ? ENDED_CUT_SHORT : ENDED_NOT_KEPT);
            return;
        }
        if (status == PULL_WAIT)
            return;
        size_t taken = store_writer_write(fetch->writer, bytes);
        if (taken > 0)
            body_consume(source, taken);
        fetch->written += taken;
        if (fetch->shared)
            fetch->shared->written = fetch->written;
        if (taken < bytes.size)
            return;
    }
    task_defer(&fetch->task);
}

/* ---- The head ---- */

static void tell_client(fill *fetch, const fill_result *result) {
    if (fetch->client)
        fetch->client->answered(fetch->client, result);
}

static void mark_unshared(const fill *fetch) {
    hints_mark_unshared(cache_of(fetch)->notes, fetch->key, fetch->wanted.traits.has_credentials,
                        loop_now_ms(fetch->local->loop));
}

/* Works out `packed` and `stored`. */
static void describe(fill *fetch, const http_head *response, const directives *given) {
    fetch_moment moment = {fetch->requested_ms, (int64_t)clock_wall_ms(), fetch->basis.stamp};
    fetch->packed = variant_pack(&fetch->wanted, response, given, &moment);
    bool is_read = variant_read(&fetch->stored, fetch->packed);
    ASSERT(is_read);
}

/* Whether the described response was of use to others at least while it was on its way. */
static bool is_reusable(const fill *fetch) {
    static const http_fields none;
    directives plain = directives_of_request(&none);
    freshness arrived = freshness_without_wait(&fetch->stored.fresh, fetch->requested_ms);
    return freshness_judge(&arrived, &plain, fetch->wanted.options, fetch->requested_ms) !=
           REUSE_REFUSED_STALE;
}

static void share(fill *fetch, unsigned origin_status, const store_alternate *response) {
    if (!is_reusable(fetch)) {
        /* One that has a lifetime may have come too old by chance, from a cache further on. */
        if (fetch->stored.fresh.lifetime_ms == 0 || fetch->chosen.alternate)
            mark_unshared(fetch);
        end_flight(fetch, FLIGHT_DECLINED, origin_status);
        return;
    }
    hints_mark_shared(cache_of(fetch)->notes, fetch->key, fetch->wanted.traits.has_credentials);
    if (fetch->shared)
        flight_share(fetch->shared, origin_status, response);
}

/* Releases the followers of a response that is not stored, and spares later ones the wait. */
static void decline(fill *fetch, storability_verdict refusal, unsigned status) {
    bool is_particular = storability_is_particular(refusal, status);
    if (!is_particular && status < 500)
        mark_unshared(fetch);
    end_flight(fetch, is_particular ? FLIGHT_ABANDONED : FLIGHT_DECLINED, status);
}

/* Whether an answer that is not stored shows the selected response to be a thing of the past. */
static bool supersedes(const fill *fetch, unsigned status) {
    const storability_request *traits = &fetch->wanted.traits;
    return fetch->chosen.alternate && !traits->has_credentials && !traits->no_store &&
           (traits->is_get || fetch->is_validating) &&
           ((status < 400 && status != 304) || status == 404 || status == 410);
}

static void relay(fill *fetch, http_head *head, storability_verdict refusal) {
    if (supersedes(fetch, head->status))
        selection_drop(&fetch->chosen, cache_of(fetch));
    decline(fetch, refusal, head->status);
    if (!fetch->client) {
        finish(fetch);
        return;
    }
    wind_up(fetch);
    tell_client(fetch, &(fill_result){.outcome = FILL_RELAYED,
                                      .origin_status = head->status,
                                      .refusal = refusal,
                                      .head = head,
                                      .origin = fetch->origin,
                                      .clone = fetch->wanted.req});
}

/* Pulling the end of a reply with no body frees its connection for reuse. */
static void drain(http_reply *origin) {
    span bytes;
    (void)body_peek(&origin->body, &bytes);
}

/* RFC 9111 §4.3.4. */
static void confirm(fill *fetch, http_head *updated, const http_head *answer) {
    updated->fields = validation_update(arena_of(fetch), &updated->fields, &answer->fields);
    directives given = directives_of_response(&updated->fields);
    storability_request traits = fetch->wanted.traits;
    traits.is_get = true; /* a HEAD may update it too */
    storability_verdict verdict =
        storability_judge(&traits, updated, &given, fetch->wanted.options);
    describe(fetch, updated, &given);

    /* The update may have replaced the tag that a purge named. */
    const selection *chosen = &fetch->chosen;
    if (verdict == STORABLE &&
        (is_outdated(fetch) || selection_was_purged(chosen, cache_of(fetch), &fetch->wanted)))
        verdict = REFUSED_PURGED;

    store_alternate response = {fetch->packed, chosen->alternate->object, chosen->alternate->size};
    if (verdict == STORABLE) {
        store_refresh(cache_of(fetch)->bytes, chosen->entry, chosen->alternate, fetch->packed);
        if (fetch->shared)
            fetch->shared->written = response.size;
        share(fetch, answer->status, &response);
    } else {
        if (supersedes(fetch, updated->status))
            selection_drop(chosen, cache_of(fetch));
        decline(fetch, verdict, updated->status);
    }
    tell_client(fetch, &(fill_result){.outcome = FILL_CONFIRMED,
                                      .origin_status = answer->status,
                                      .refusal = verdict,
                                      .head = updated,
                                      .stored = &fetch->stored,
                                      .response = response});
    drain(fetch->origin);
    finish(fetch);
}

/* The head of the 200 that a 206 or 304 speaks of. */
static http_head head_of_whole(memory_arena *arena, const http_head *partial) {
    http_head whole = http_head_copy(partial, arena);
    whole.status = 200;
    whole.reason = SPAN("");
    http_fields_remove(&whole.fields, HTTP_CONTENT_RANGE);
    return whole;
}

/* The client's range or conditions went to the origin as they were, since most such URLs cannot be
 * stored. If this one can, the flight goes on with a fetch of the whole. */
static storability_verdict follow_up(fill *fetch, const http_head *whole, const directives *given) {
    if (!fetch->shared || !(fetch->wanted.has_range || fetch->wanted.is_conditional))
        return REFUSED_STATUS;
    describe(fetch, whole, given);
    if (!is_reusable(fetch))
        return REFUSED_NO_LIFETIME;
    selection replaced = {.entry = fetch->chosen.entry};
    fill_start_background(fetch->local, &fetch->wanted, &replaced, fetch->shared);
    fetch->shared = NULL;
    return REFUSED_STATUS;
}

/* Opens the writer, unless it returns a refusal. */
static storability_verdict admit(fill *fetch, http_head *response, const directives *given) {
    if (fetch->client && fetch->local->background_count >= BACKGROUND_MOST)
        return REFUSED_BUSY;
    describe(fetch, response, given);
    if (is_outdated(fetch))
        return REFUSED_PURGED;
    uint64_t size = http_status_allows_body(response->status) ? response->content_length : 0;
    fetch->writer =
        store_writer_open(cache_of(fetch)->bytes, fetch->wanted.name, size, &fetch->task);
    if (!fetch->writer)
        return REFUSED_TOO_LARGE;

    store_alternate growing = {fetch->packed, store_writer_object(fetch->writer), size};
    share(fetch, response->status, &growing);
    tell_client(fetch, &(fill_result){.outcome = FILL_STORING,
                                      .origin_status = response->status,
                                      .head = response,
                                      .stored = &fetch->stored,
                                      .response = growing});
    enter_background(fetch);
    return STORABLE;
}

static storability_verdict try_to_store(fill *fetch, http_head *head) {
    if (fetch->origin->is_local)
        return REFUSED_ORIGIN_FAILED;
    const question *wanted = &fetch->wanted;
    directives given = directives_of_response(&head->fields);
    if (head->status != 206 && head->status != 304) {
        storability_verdict verdict =
            storability_judge(&wanted->traits, head, &given, wanted->options);
        return verdict == STORABLE ? admit(fetch, head, &given) : verdict;
    }
    http_head whole = head_of_whole(arena_of(fetch), head);
    storability_verdict verdict =
        storability_judge(&wanted->traits, &whole, &given, wanted->options);
    if (verdict != STORABLE)
        return verdict;
    span part = http_fields_get(&head->fields, HTTP_CONTENT_RANGE);
    if (head->status == 206 && range_is_whole(part, head->content_length))
        return admit(fetch, &whole, &given);
    return follow_up(fetch, &whole, &given);
}

static void send_request(fill *fetch) {
    fetch->requested_ms = (int64_t)clock_wall_ms();
    fetch->origin = origin_fetch(fetch->wanted.req);
    fetch->origin->body.reader = &fetch->task;
    task_defer(&fetch->task);
}

static void ask_again_plainly(fill *fetch) {
    selection_drop(&fetch->chosen, cache_of(fetch));
    fetch->chosen.alternate = NULL;
    fetch->is_validating = false;
    drain(fetch->origin);
    reply_close(fetch->origin);
    http_fields_remove(&fetch->wanted.req->head.fields, HTTP_IF_NONE_MATCH);
    http_fields_remove(&fetch->wanted.req->head.fields, HTTP_IF_MODIFIED_SINCE);
    send_request(fetch);
}

/* Returns whether the answer was about the selected response, and so has been dealt with. */
static bool take_validation(fill *fetch, const http_head *answer) {
    http_head stored = variant_head(&fetch->chosen.stored, arena_of(fetch), 0);
    stored.content_length = fetch->chosen.alternate->size;
    validation_verdict verdict = validation_judge(&stored, answer, !fetch->wanted.traits.is_get);
    if (verdict == VALIDATION_CONFIRMED)
        confirm(fetch, &stored, answer);
    else if (verdict == VALIDATION_MISTAKEN)
        ask_again_plainly(fetch);
    return verdict != VALIDATION_OTHER;
}

static void take_head(fill *fetch, http_head *head) {
    if (head->status >= 500 && !was_changed(fetch) &&
        selection_covers_error(&fetch->chosen, cache_of(fetch), &fetch->wanted, head->status)) {
        end_flight(fetch, FLIGHT_DECLINED, head->status);
        tell_client(fetch, &(fill_result){.outcome = FILL_COVERED, .origin_status = head->status});
        finish(fetch);
        return;
    }
    if (fetch->is_validating && take_validation(fetch, head))
        return;
    storability_verdict verdict = try_to_store(fetch, head);
    if (verdict == STORABLE)
        pump(fetch);
    else
        relay(fetch, head, verdict);
}

static void run(loop_task *task) {
    fill *fetch = CONTAINER_OF(task, fill, task);
    if (fetch->writer) {
        pump(fetch);
        return;
    }
    for (http_head *head; reply_head(fetch->origin, &head) == PULL_READY;) {
        if (!reply_head_is_interim(head)) {
            take_head(fetch, head);
            return;
        }
        if (fetch->client)
            fetch->client->informed(fetch->client, head);
    }
}

/* ---- Starting ---- */

static fill *create(cache_worker *local, const question *wanted, const selection *chosen,
                    flight *shared) {
    request *clone = request_clone(wanted->req);
    fill *fetch = arena_alloc(&clone->arena, sizeof *fetch);
    *fetch = (fill){.local = local,
                    .shared = shared,
                    .wanted = question_for_clone(wanted, clone),
                    .key = hints_key(local->shared->notes, wanted->name),
                    .chosen = *chosen};
    fetch->basis = shared ? shared->basis : fill_basis(local->shared, fetch->key);
    if (chosen->entry)
        store_entry_hold(chosen->entry);
    task_init(&fetch->task, local->loop, run);
    return fetch;
}

static void begin(fill *fetch) {
    /* The request may have waited since it chose. Any later purge comes after the basis. */
    if (selection_was_purged(&fetch->chosen, cache_of(fetch), &fetch->wanted))
        fetch->chosen.alternate = NULL;
    if (fetch->chosen.alternate) {
        /* Copied, since a relayed reply keeps the clone after the entry is let go. */
        http_head stored = variant_head(&fetch->chosen.stored, arena_of(fetch), 0);
        http_fields validators = http_fields_copy(&stored.fields, arena_of(fetch));
        fetch->is_validating =
            validation_ask(&fetch->wanted.req->head.fields, arena_of(fetch), &validators);
    }
    send_request(fetch);
}

fill *fill_start(cache_worker *local, const question *wanted, const selection *chosen,
                 flight *shared, fill_client *client) {
    fill *fetch = create(local, wanted, chosen, shared);
    fetch->client = client;
    begin(fetch);
    return fetch;
}

void fill_start_background(cache_worker *local, const question *wanted, const selection *chosen,
                           flight *shared) {
    if (local->background_count >= BACKGROUND_MOST) {
        flight_end(shared, FLIGHT_DECLINED, 0);
        return;
    }
    fill *fetch = create(local, wanted, chosen, shared);
    request *clone = fetch->wanted.req;
    question_make_plain(clone);
    question_read(&fetch->wanted, clone, wanted->options);
    enter_background(fetch);
    begin(fetch);
}
